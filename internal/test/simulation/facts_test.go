package simulation

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// An instant is a reading of some node's clock, counted from the scenario's start.
type instant = time.Duration

// A span holds an instant that the manual fixes only within bounds.
type span struct{ earliest, latest instant }

func (s span) join(o span) span {
	return span{max(s.earliest, o.earliest), max(s.latest, o.latest)}
}

// A truth is the model's answer to a question that the manual may leave open.
type truth int

const (
	no truth = iota
	maybe
	yes
)

func known(b bool) truth {
	if b {
		return yes
	}
	return no
}

// ofAll is yes if f holds for the whole list, and no if it holds for none of it.
func ofAll[T any](list []T, f func(T) bool) truth {
	n := 0
	for _, v := range list {
		if f(v) {
			n++
		}
	}
	if n > 0 && n < len(list) {
		return maybe
	}
	return known(n > 0)
}

type account struct{ issuer, subject string }

// A login is a session, under all its IDs.
type login struct {
	account
	step             int
	index, handle    string
	key              int
	created, expires instant
	idle             time.Duration // 0 for none
	remember         bool
	rivalled         bool // a node has taken a rival's key for it
	origin           netip.Addr
	claims           []claim // for the other address family, on all nodes
}

// An id is one of a session's IDs. Renewals on two nodes can give one two children.
type id struct {
	*login
	name       string
	parent     *id
	generation int
	unlocked   int       // the generation that the latest unlock made
	spared     []*record // logouts by subject that this ID was made in knowledge of
	large      bool      // some version took several chunks
	renewedAt  instant   // as its cookies have it, which is not before the login
	graced     bool      // its parent may read on for a while
}

func (i *id) String() string { return i.name }

// An assignment is one write of the attribute that the model follows. Nil is none.
type assignment struct {
	text string
	over *assignment // what its node had
}

func (a *assignment) String() string {
	if a == nil {
		return ""
	}
	return a.text
}

// follows reports whether a was made in knowledge of other.
func (a *assignment) follows(other *assignment) bool {
	return a != nil && (a.over == other || a.over.follows(other))
}

// A version is what an ID's recovery cookie says.
type version struct {
	value  *assignment
	level  int
	v4, v6 netip.Addr
	locked bool
	device *deviceKey // nil while it is unbound
}

func (v version) String() string {
	return fmt.Sprintf("{value %q, level %d, %v, %v, locked %t, %v}", v.value, v.level, v.v4, v.v6, v.locked, v.device)
}

// mergedWith returns what a node can make of two versions of a login. It loses no lock or
// binding, keeps the address that was bound first, and either of two writes that did not
// know of each other.
func (v version) mergedWith(o version, s settings, l *login) (results []version) {
	for _, value := range []*assignment{v.value, o.value} {
		if v.value.follows(value) || o.value.follows(value) {
			continue
		}
		for _, bound := range s.boundFirst(l, v, o) {
			results = union(results, version{value, v.level, bound.v4, bound.v6, v.locked || o.locked, joinKeys(v.device, o.device)})
		}
	}
	return results
}

func union(list []version, more ...version) []version {
	for _, v := range more {
		if !slices.Contains(list, v) {
			list = append(list, v)
		}
	}
	return list
}

func (v version) boundTo(like netip.Addr) netip.Addr {
	if like.Is4() {
		return v.v4
	}
	return v.v6
}

// usedFrom returns the version after a use from a, which binds it if its family is free.
func (v version) usedFrom(a netip.Addr) version {
	if v.boundTo(a).IsValid() {
		return v
	}
	return v.movedTo(a)
}

func (v version) movedTo(a netip.Addr) version {
	if a.Is4() {
		v.v4 = a
	} else {
		v.v6 = a
	}
	return v
}

// A seal is one sealing of a version, in one or more chunks.
type seal struct {
	version
	chunks []*cookie
}

type cookieKind int

const (
	idCookie cookieKind = iota
	recoveryCookie
	activityCookie
	proofCookie // its ID is the first of its session
	patchCookie
	spareCookie
)

// A cookie is one that a node has set, with what the model knows of it.
type cookie struct {
	name, value string
	kind        cookieKind
	id          *id
	seal        *seal // of a recovery cookie
	use         span  // the last use that it tells of
	step        int
	backup      *backup // of a patch or a spare

	masked  bool       // an ID that has to be masked, whatever it looks like
	device  *deviceKey // of a proof
	expires instant    // of a proof
}

func (c *cookie) String() string {
	switch {
	case c.masked:
		return fmt.Sprintf("masked(%v@%d)", c.id, c.step)
	case c.kind == proofCookie:
		return fmt.Sprintf("proof(%v, %v until %v)", c.id, c.device, c.expires)
	}
	return fmt.Sprintf("%s(%v@%d)", c.name[len(cookiePrefix):], c.id, c.step)
}

type recordKind string

const (
	endsSession  recordKind = "logout"
	endsID       recordKind = "renewal"
	locksID      recordKind = "lock"
	endsIndex    recordKind = "logout by index"
	endsSubject  recordKind = "logout by subject"
	endsAll      recordKind = "logout of all"
	bindsDevice  recordKind = "binding"
	bindsAddress recordKind = "address"
)

// A record is a revocation, as the model knows it.
type record struct {
	account // the subject is empty for an index of any subject
	kind    recordKind
	step    int
	at      instant
	made    truth // maybe, if the manual does not say whether the call revokes
	login   *login
	index   string

	// redundant means that the node knew of a logout of the session already, and need not send another.
	redundant bool
	// witnessed means that the node has it from cookies that it accepted, and need not send it.
	witnessed bool

	generation int
	grace      instant    // 0 for none
	device     *deviceKey // of a binding; nil if the model cannot tell which
	claim      claim      // of an address
}

// A memory is what one node may have cached of an ID.
type memory struct {
	held     bool      // it certainly has the ID
	versions []version // it has one of these, if any
	use      span
	sawLock  bool
}

// A view is all that the model knows of a node since it started.
type view struct {
	ring     ring
	records  []*record
	memories map[*id]*memory
	answered []*offer
}

func (v *view) memory(i *id) *memory {
	if v.memories[i] == nil {
		v.memories[i] = &memory{}
	}
	return v.memories[i]
}

// doubt notes that the node may have dropped the IDs for which f holds.
func (v *view) doubt(f func(*id, *memory) bool) {
	for i, m := range v.memories {
		m.held = m.held && !f(i, m)
	}
}
