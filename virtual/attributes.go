package virtual

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/reseal-go/reseal"
)

// maxAttributes bounds the encoded attributes of one session.
const maxAttributes = 16 << 10

// attributes are a session's own, sorted by name. Each is its name, its number
// of values plus one, and the values; numbers and lengths are uvarints. A zero
// in place of the number hides the parent's attribute.
type attributes string

// changes are decoded attributes. Nil values hide the parent's attribute.
type changes map[string][]string

// decode returns nothing for attributes that are damaged.
func (a attributes) decode() changes {
	all, in := changes{}, reader{rest: string(a)}
	for in.rest != "" {
		name, count := in.text(), in.number()
		all[name] = nil
		if count > 0 {
			all[name] = make([]string, count-1)
		}
		for i := range all[name] {
			all[name][i] = in.text()
		}
	}
	if in.damaged {
		clear(all)
	}
	return all
}

// apply changes the attributes of r. Without a parent's to hide, a nil deletes.
func (r *record) apply(c changes, inherit bool) error {
	all := r.own.decode()
	maps.Copy(all, c)
	var b []byte
	largest, most := "", 0
	for _, name := range slices.Sorted(maps.Keys(all)) {
		before := len(b)
		if values := all[name]; values != nil {
			b = binary.AppendUvarint(appendString(b, name), uint64(len(values)+1))
			for _, value := range values {
				b = appendString(b, value)
			}
		} else if inherit {
			b = append(appendString(b, name), 0)
		}
		if size := len(b) - before; size > most {
			largest, most = name, size
		}
	}
	if len(b) > maxAttributes {
		return fmt.Errorf("%w: a virtual session holds 16 KiB; the largest attribute is %.100q", reseal.ErrTooLarge, largest)
	}
	r.own = attributes(b)
	return nil
}

// A reader takes attributes apart.
type reader struct {
	rest    string
	damaged bool
}

// number reads a count or a length, neither of which can pass what is left.
func (in *reader) number() int {
	n, size := binary.Uvarint([]byte(in.rest[:min(len(in.rest), binary.MaxVarintLen32)]))
	if size <= 0 || n > uint64(len(in.rest)) {
		*in = reader{damaged: true}
		return 0
	}
	in.rest = in.rest[size:]
	return int(n)
}

func (in *reader) text() (s string) {
	n := in.number()
	if n > len(in.rest) {
		*in = reader{damaged: true}
		return ""
	}
	s, in.rest = in.rest[:n], in.rest[n:]
	return s
}
