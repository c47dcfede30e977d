package reseal

import (
	"crypto/sha256"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
)

// A visit is a request's dealings with one realm. It is the [node.Carrier] of the
// changes that the request makes.
type visit struct {
	request *request // nil for a realm's detached sessions
	realm   *realm
	session *Session // set also for a session that is authentic but refused
	err     error    // why there is no session
	first   Session
	cookies cookie.Exchange
}

func (v *visit) init(q *request, r *realm, header []string) {
	v.request, v.realm, v.err, v.cookies.Header = q, r, ErrNoSession, header
}

func (v *visit) result() (*Session, error) {
	if v.err != nil {
		return nil, v.err
	}
	return v.session, nil
}

func (v *visit) entry() *node.Entry { return v.session.entry.Load() }

// refused reports whether the request brought a session that was not accepted.
func (v *visit) refused() bool {
	return v.err != nil && v.err != ErrNoSession //nolint:errorlint // every refusal matches it
}

// adopt makes e the visit's session, accepted or not.
func (v *visit) adopt(e *node.Entry) {
	v.session = &v.first
	if v.first.visit != nil {
		v.session = new(Session)
	}
	v.session.visit = v
	v.session.entry.Store(e)
}

// caller describes the request to the node, as of now.
func (v *visit) caller() node.Caller {
	q, m := v.request, v.realm.m
	c := node.Caller{
		Context: q.Context, Now: m.now(), Carrier: v, Final: v.cookies.IssuesID(),
		Client: lifecycle.Client{Address: q.address, Device: v.evidence(), Passive: q.passive},
	}
	if m.channel == nil {
		return c
	}
	value := m.channel(&q.http)
	if len(value) > 0 {
		sum := sha256.Sum256(value)
		c.Client.Channel, c.Client.HasChannel = [16]byte(sum[:]), true
	}
	return c
}

// commit applies an operation to the visit's session.
func (v *visit) commit(op lifecycle.Operation) error {
	caller := v.caller()
	e, err := v.realm.committer.Commit(&caller, v.entry(), op)
	v.session.entry.Store(e)
	return err
}

// Seal implements [node.Carrier].
func (v *visit) Seal(kind lifecycle.Kind, next, old *lifecycle.State) (*lifecycle.State, []string, error) {
	if old == nil && v.session != nil {
		old = v.session.state()
	}
	return v.realm.cookies.Seal(&v.cookies, kind, next, old)
}

// Owe implements [node.Carrier].
func (v *visit) Owe(kind lifecycle.Kind, next *lifecycle.State, patch lifecycle.Patch, sealed []string) {
	v.cookies.Owe(kind, next, patch, sealed)
	if kind.IssuesID() {
		v.err = nil
	} else if kind == lifecycle.Locked {
		v.err = ErrLocked
	}
}

// presented returns the sessions that the client holds, the visit's own last.
// There are several if cookies of one name were set in several scopes.
func (v *visit) presented(now int64) (all []node.Candidate) {
	own := v.own()
	for _, c := range v.findAgain(now) {
		if own.State == nil || c.ID != own.State.ID {
			all = append(all, c)
		} else if c.State != nil {
			own.State = c.State // The node has learned nothing from a refused cookie, which may be stricter.
		}
	}
	if own.Entry != nil {
		all = append(all, own)
	}
	return all
}

// own returns the visit's session, if it has one, as a candidate.
func (v *visit) own() (c node.Candidate) {
	if v.session != nil {
		c.Entry, c.State, c.Shown.Device = v.entry(), v.session.state(), v.evidence()
	}
	return c
}

// isSpent reports whether the session's ID was renewed. Through its grace it still reads
// what the new ID may have dropped, and must not hand that on.
func (v *visit) isSpent() bool {
	s := v.realm.Session(v.entry())
	return s.CheckCurrent() != nil
}

// findAgain returns a candidate for each ID cookie, unless there is just one and it was accepted.
func (v *visit) findAgain(now int64) (all []node.Candidate) {
	if !v.cookies.HasOthers() && (v.err == nil || !v.cookies.HasID()) {
		return nil
	}
	parts := v.realm.cookies.ScanAll(&v.cookies)
	defer v.cookies.EndReading()
	for _, part := range parts {
		if part.Kind == cookie.ID {
			all = append(all, v.find(part, parts, now))
		}
	}
	return all
}
