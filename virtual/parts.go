package virtual

import (
	"bytes"
	"maps"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/wire"
)

// The parts of a family, which merge each on its own. A part's key is its kind, a
// session's handle, and for an attribute its name. So a request that only notes a
// use of one session changes nothing else, and does not bring an ended one back.
const (
	idPart        = 'i' // the family's key, and the session's ID under that
	usePart       = 'u'
	attributePart = 'a'
)

func splitFamily(values []string) (parts []reseal.NotePart) {
	f := decodeUnfolded(values, "")
	for _, r := range f.records {
		handle := string(r.handle[:])
		parts = append(parts,
			reseal.NotePart{Key: string(idPart) + handle, Value: string(f.key) + string(r.id[:])},
			reseal.NotePart{Key: string(usePart) + handle, Value: string(wire.AppendTime(nil, r.lastUse))})
		for name, values := range r.own.decode() {
			parts = append(parts, reseal.NotePart{Key: string(attributePart) + handle + name, Value: string(changes{name: values}.encode())})
		}
	}
	return parts
}

func joinFamily(parts []reseal.NotePart) []string {
	var f family
	uses, own := map[[16]byte]int64{}, map[[16]byte]changes{}
	for _, p := range parts {
		if len(p.Key) < 1+16 {
			continue
		}
		handle := [16]byte([]byte(p.Key[1:]))
		if own[handle] == nil {
			own[handle] = changes{}
		}
		switch value := []byte(p.Value); {
		case p.Key[0] == idPart && len(value) == keySize+16 && (f.key == nil || bytes.Equal(f.key, value[:keySize])):
			f.key, f.records = value[:keySize], append(f.records, record{id: [16]byte(value[keySize:]), handle: handle})
		case p.Key[0] == usePart && len(value) == wire.TimeSize:
			uses[handle] = wire.ReadTime(value)
		case p.Key[0] == attributePart:
			maps.Copy(own[handle], attributes(p.Value).decode())
		}
	}
	for i, r := range f.records {
		f.records[i].lastUse, f.records[i].own = uses[r.handle], own[r.handle].encode()
	}
	return f.encode()
}
