package cookie

import (
	"encoding/base64"
	"strings"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// maxParts bounds the cookies of our shape that one request gets looked at.
const maxParts = 64

var encoding = base64.RawURLEncoding

// A Slot is one of the two sets of cookie names: 0 or 1.
type Slot = uint8

// A Kind is one of Reseal's cookies.
type Kind uint8

// The kinds of cookie.
const (
	ID   Kind = iota + 1
	Head      // the first chunk of a recovery cookie
	Tail      // a later chunk
	Activity
	Spare
	Proof
	patch // read apart, so that many cannot crowd out the others
)

// A Part is one cookie that has one of our names and a plausible length.
type Part struct {
	Value string
	Kind  Kind
	Slot  Slot
	Index uint8 // of a chunk
}

// Names is a set of our cookies' names.
type Names uint32

const (
	idName    Names = 1 << 31
	aliasName Names = 1 << 30 // the ID cookie under another prefix
	spareName Names = 1 << 29
	patchName Names = 1 << 28       // any
	proofName Names = 1 << 27       // any
	slotWidth       = maxChunks + 1 // the last one is the activity cookie
)

func nameOf(slot Slot, index int) Names { return 1 << (int(slot)*slotWidth + index) }

func slotNames(slot Slot) Names { return (1<<slotWidth - 1) * nameOf(slot, 0) }

// chunksFrom returns the names of a slot's chunks from an index on.
func chunksFrom(slot Slot, index int) Names { return nameOf(slot, maxChunks) - nameOf(slot, index) }

// HasID reports whether the set has the name of the ID cookie.
func (n Names) HasID() bool { return n&idName != 0 }

// hasAlias reports whether the set has the ID cookie of one of the aliases.
func (n Names) hasAlias() bool { return n&aliasName != 0 }

// HasHead reports whether the set has the name of a slot's first chunk.
func (n Names) HasHead(slot Slot) bool { return n&nameOf(slot, 0) != 0 }

// Scan appends our cookies in a request's Cookie header to parts, without
// copying them. It also returns which names were there, plausible or not.
// Only a semicolon ends a cookie, so no other cookie can swallow ours.
func (j *Jar) Scan(parts []Part, header []string) ([]Part, Names) {
	var names Names
	for _, rest := range header {
		for rest != "" {
			pair := rest
			if end := strings.IndexByte(rest, ';'); end >= 0 {
				pair, rest = rest[:end], rest[end+1:]
			} else {
				rest = ""
			}
			for pair != "" && (pair[0] == ' ' || pair[0] == '\t') {
				pair = pair[1:]
			}
			if !j.mayOwn(pair) {
				continue
			}
			if pair[len(pair)-1] <= ' ' {
				pair = trim(pair)
			}
			p, name := j.classify(pair)
			if names |= name; name != 0 && len(parts) < maxParts && p.plausible() {
				parts = append(parts, p)
			} else if name == 0 && j.isAlias(pair) {
				names |= aliasName
			}
		}
	}
	return parts, names
}

// mayOwn dismisses most other cookies by their first bytes. Ours, and their aliases,
// start with the bare name or with the two underscores of a prefix.
func (j *Jar) mayOwn(pair string) bool {
	return len(pair) > 1 && (pair[0] == j.initial || pair[0] == '_' && pair[1] == '_')
}

// Used returns the bytes that our cookies take in a Cookie header. A nil jar has none.
func (j *Jar) Used(header []string) int { return j.usedBy(header, ^Names(0)) }

func (j *Jar) usedBy(header []string, names Names) (n int) {
	if j == nil {
		return 0
	}
	for _, line := range header {
		for pair := range strings.SplitSeq(line, ";") {
			if _, name := j.classify(trim(pair)); name&names != 0 {
				n += len(pair) + len(";")
			}
		}
	}
	return n
}

// Owns reports whether a cookie's name is one of ours.
func (j *Jar) Owns(name string) bool {
	_, n := j.classify(trim(name) + "=")
	return n != 0 || strings.HasPrefix(name, j.name+extensionSuffix)
}

// classify takes a pair that is trimmed.
func (j *Jar) classify(pair string) (Part, Names) {
	rest, ok := strings.CutPrefix(pair, j.name)
	if ok && len(rest) > 0 && rest[0] == '=' {
		return Part{Value: unquote(rest[1:]), Kind: ID}, idName
	}
	switch {
	case !ok || len(rest) < len(spareSuffix) || rest[0] != '.':
		return Part{}, 0
	case rest[:len(spareSuffix)] == spareSuffix:
		return Part{Value: unquote(rest[len(spareSuffix):]), Kind: Spare}, spareName
	case rest[1] == 'w' && len(rest) >= patchSuffixLength && rest[patchSuffixLength-1] == '=' && ValidName(rest[1:patchSuffixLength-1]):
		return Part{Value: unquote(rest[patchSuffixLength:]), Kind: patch}, patchName
	case rest[1] == 'd' && len(rest) >= proofSuffixLength && rest[proofSuffixLength-1] == '=':
		return Part{Value: unquote(rest[proofSuffixLength:]), Kind: Proof}, proofName
	case len(rest) < 4 || rest[1]-'a' > 1 || rest[3] != '=':
		return Part{}, 0
	}
	p := Part{Value: unquote(rest[4:]), Kind: Tail, Slot: rest[1] - 'a', Index: rest[2] - '0'}
	switch {
	case rest[2] == 't':
		p.Kind, p.Index = Activity, maxChunks
	case p.Index == 0:
		p.Kind = Head
	case p.Index >= maxChunks:
		return Part{}, 0
	}
	return p, nameOf(p.Slot, int(p.Index))
}

func (p Part) plausible() bool {
	switch n := len(p.Value); p.Kind {
	case ID:
		return n == idLength || n == maskedLength
	case Proof:
		return n == proofLength
	case Activity:
		return n == activityLength
	case Head:
		return n > tagAt+tagLength && n <= maxSetCookie && p.Value[0]-'1' < maxChunks
	case Spare:
		return n > sparePrefix+tagAt+tagLength && n <= maxSetCookie && p.Value[0]-'a' <= 1 && p.Value[sparePrefix] == '1'
	case patch:
		return false
	default:
		return n > tagLength && n <= maxSetCookie
	}
}

func trim(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

func unquote(s string) string {
	if len(s) >= 2 && s[0] == '"' && s[len(s)-1] == '"' {
		return s[1 : len(s)-1]
	}
	return s
}

const idLength = 22

// ParseID decodes the value of a plain ID cookie.
func ParseID(value string) ([16]byte, bool) { return wire.Decode16(value) }
