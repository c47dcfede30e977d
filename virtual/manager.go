package virtual

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// A Manager keeps one kind of virtual session on one node. It is safe for
// concurrent use. It needs no closing.
type Manager struct {
	settings
	m      *reseal.Manager
	keeper keeper
	logins *logins // nil without Config.Login
	bound  bool
	log    *ratelog.Logger
}

// A keeper holds sessions: in their parents, or on the node.
type keeper interface {
	// open returns the session that a frame selects, and starts it if there is
	// none. A draft, if not nil, is the session to start or the attributes to add.
	open(ctx context.Context, frame []byte, draft *record) (place, record, error)

	// room checks that the limits allow one more session.
	room(ctx context.Context) error
}

// A place is where one session is kept. Its methods fail once that has ended.
type place interface {
	parent() *reseal.Session
	load() (record, error)
	apply(changes) error
	move(frame []byte) error // to other identifiers, whose session it replaces
	end() error
	attachments() (attach.Place, error)
}

// New checks c and returns a Manager that takes its parents, its clock and the
// client's address from m. The error names each wrong field and its fix.
func New(m *reseal.Manager, c Config) (*Manager, error) {
	if m == nil {
		return nil, errors.New("virtual: the Manager is nil; give one from reseal.New")
	}
	s, err := newSettings(m, c)
	if err != nil {
		return nil, err
	}
	v := &Manager{settings: s, m: m, bound: !c.Standalone, log: ratelog.New(cmp.Or(c.Logger, slog.Default()), m.Now)}
	if v.bound {
		v.keeper = newBound(v, c.Name)
		return v, nil
	}
	k := newStandalone(v)
	if v.keeper = k; s.login.Authenticate != nil {
		v.logins = &logins{k, map[[16]byte]*flight{}}
	}
	return v, nil
}

func (v *Manager) now() int64 { return v.m.Now().UnixMilli() }

// timeout returns the idle timeout in milliseconds, or 0 for none. Parent may be nil.
func (v *Manager) timeout(parent *reseal.Session) int64 {
	if v.idle == 0 && parent != nil {
		return parent.IdleTimeout().Milliseconds()
	}
	return max(v.idle, 0).Milliseconds()
}

// parentOf returns the request's login, else its anonymous session, else nil. It
// fails if the node cannot tell, since a new parent would hide the real one.
func (v *Manager) parentOf(ctx context.Context) (*reseal.Session, error) {
	s, err := v.m.Session(ctx)
	if err != nil && !errors.Is(err, reseal.ErrUnavailable) {
		s, err = v.m.Anonymous(ctx)
	}
	if errors.Is(err, reseal.ErrUnavailable) {
		return nil, err
	}
	return s, nil
}

// begin returns the first record of a session, from its draft if it has one.
func begin(draft *record, id [16]byte, now int64) (r record) {
	if draft != nil {
		r = *draft
	} else {
		r = newRecord()
	}
	r.id, r.lastUse = id, now
	return r
}
