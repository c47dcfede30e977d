package virtual

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

// maxTries bounds the sessions that one request tries: the one from another
// address, one that has just ended, and a new one.
const maxTries = 3

// logins serves the stand-alone sessions of Config.Login. Each holds the cookies
// of one login, and presents them to the Manager as a browser would.
type logins struct {
	*standalone
	flights map[[16]byte]*flight // under the table's lock; each belongs to a request in progress
}

// A heldLogin is what a slot has of its login, beside the view in slot.parent.
type heldLogin struct {
	subject subject
	handle  string
	cookies heldCookies // under the table's lock
}

type subject struct{ issuer, name string }

// A flight is an authentication that parallel requests wait for.
type flight struct {
	done chan struct{}
	slot *slot
	err  error // with no slot and no error, the next request has to try
}

// isOver reports whether a refusal is the end of a held login. The others concern
// one request, or may pass: a key that has left the ring can be put back.
func isOver(err error) bool {
	return err != nil && !slices.ContainsFunc(
		[]error{reseal.ErrAddress, reseal.ErrChannel, reseal.ErrLocked, reseal.ErrUnavailable, reseal.ErrUnknownKey, refusal.ErrRenewed},
		func(cause error) bool { return errors.Is(err, cause) })
}

// admit calls serve once, with a context in which the Manager has seen the cookies
// of the session that a frame selects, and no others.
func (k *logins) admit(w http.ResponseWriter, r *http.Request, frame []byte, serve func(context.Context, http.ResponseWriter, outcome)) {
	// A login is bound to its address. A client elsewhere gets one of its own, so
	// that the two do not take turns at ending each other's.
	local := keyedID(k.key[:], appendString(slices.Clip(frame), k.m.ClientAddress(r.Context()).String()))
	key := local
	if k.find(local) == nil {
		key = keyedID(k.key[:], frame)
	}
	var keyless *slot // whose key has left the ring; it stays until a new login takes its place
	for try, served := 1, false; !served; try++ {
		s, err := k.obtain(r, key, keyless)
		present(k.m, w, r, k.cookiesOf(s), func(ctx context.Context, w http.ResponseWriter) {
			o := outcome{err: err}
			if s != nil {
				o = k.confirm(ctx, s)
			}
			switch again := s != nil && try < maxTries; {
			case again && errors.Is(o.err, reseal.ErrAddress) && key != local:
				key = local
			case again && errors.Is(o.err, reseal.ErrUnknownKey):
				keyless = s
			case again && isOver(o.err):
			default:
				served = true
				serve(ctx, w, o)
			}
		}, func(ctx context.Context, lines []string) { k.receive(ctx, s, lines) })
	}
}

func (k *logins) find(key [16]byte) *slot {
	k.table.Lock()
	defer k.unlock()
	return k.table.get(key, k.now())
}

// obtain returns the session of a key. If there is none but the unusable one, which
// may be nil, one request authenticates for all that are waiting.
func (k *logins) obtain(r *http.Request, key [16]byte, unusable *slot) (*slot, error) {
	for {
		k.table.Lock()
		s, f := k.table.get(key, k.now()), k.flights[key]
		if s == unusable {
			s = nil
		}
		first := s == nil && f == nil
		if first {
			f = &flight{done: make(chan struct{})}
			k.flights[key] = f
		}
		k.unlock()
		switch {
		case s != nil:
			return s, nil
		case first:
			return k.lead(r, key, f)
		}
		select {
		case <-f.done:
			if f.slot != nil || f.err != nil {
				return f.slot, f.err
			}
		case <-r.Context().Done():
			return nil, unauthenticated{r.Context().Err()}
		}
	}
}

func (k *logins) lead(r *http.Request, key [16]byte, f *flight) (*slot, error) {
	defer func() { // also after a panic
		k.table.Lock()
		defer k.unlock()
		delete(k.flights, key)
		close(f.done)
	}()
	s, err := k.logIn(r, key)
	if r.Context().Err() == nil { // a client that gives up does not fail the others
		f.slot, f.err = s, err
	}
	return s, err
}

// logIn starts a session only once its login stands, so that made-up identifiers
// take no place in the table.
func (k *logins) logIn(r *http.Request, key [16]byte) (_ *slot, err error) {
	var view *reseal.Session
	held := &heldLogin{}
	present(k.m, nowhere{http.Header{}}, r, "", func(ctx context.Context, _ http.ResponseWriter) {
		view, err = k.authenticate(r.WithContext(ctx), key)
	}, func(_ context.Context, lines []string) { held.cookies.take(lines, k.m.Now()) })
	if err != nil {
		return nil, err
	}
	held.subject, held.handle = subject{view.Issuer(), view.Subject()}, view.Handle()

	now, t := k.now(), k.table
	s := &slot{key: key, record: begin(nil, key, now), parent: view, login: held}
	t.Lock()
	defer k.unlock()
	t.remove(t.slots[key], reseal.ErrUnknownKey)
	if !k.admits(key, held.subject) { // a parallel login has taken the place
		t.removed = append(t.removed, s)
		return nil, errTotal
	}
	if own := t.bySubject[held.subject]; len(own) >= k.login.PerSubject {
		t.remove(own[0], reseal.ErrRevoked)
	}
	t.add(s)
	t.trim()
	k.noteUse(r.Context(), s, now)
	k.keepTidy()
	return s, nil
}

// authenticate returns a view of the new login, since the request's own Session
// would keep the request alive, credentials and all.
func (k *logins) authenticate(r *http.Request, key [16]byte) (*reseal.Session, error) {
	id, err := k.login.Authenticate(r)
	if err != nil {
		return nil, unauthenticated{err}
	}
	k.table.Lock()
	room := k.admits(key, subject{id.Issuer, id.Subject})
	k.unlock()
	if !room {
		return nil, errTotal
	}
	if _, err := k.m.Login(r.Context(), id); err != nil {
		return nil, loginFailed(err)
	}
	view, ok := k.m.Peek(r.Context())
	if !ok {
		return nil, reseal.ErrRevoked
	}
	return view, nil
}

// admits reports whether a subject may have the session of a key. It needs the table's lock.
func (k *logins) admits(key [16]byte, who subject) bool {
	return k.table.slots[key] != nil || k.table.admits(k.now()) || len(k.table.bySubject[who]) >= k.login.PerSubject
}

// cookiesOf returns the Cookie header of a session, which may be nil.
func (k *logins) cookiesOf(s *slot) string {
	if s == nil {
		return ""
	}
	k.table.Lock()
	defer k.unlock()
	return s.login.cookies.header(k.m.Now())
}

// confirm gives the request its session if the Manager has accepted the cookies.
func (k *logins) confirm(ctx context.Context, s *slot) (o outcome) {
	_, refused := k.m.Session(ctx)
	view, ok := k.m.Peek(ctx)
	o.err = k.live(s, func(t *table) error {
		if isOver(refused) {
			t.remove(s, refused)
		}
		if refused != nil {
			return refused
		}
		if !ok || view.Handle() != s.login.handle { // a Bridge has found another
			t.remove(s, reseal.ErrRevoked)
			return reseal.ErrRevoked
		}
		s.parent = view
		k.noteUse(ctx, s, k.now())
		o.session = &Session{v: k.Manager, place: inTable{ctx, k.standalone, s}, seen: s.record}
		return nil
	})
	return o
}

// receive takes the cookies that the Manager has set for a session, which may be nil.
func (k *logins) receive(ctx context.Context, s *slot, lines []string) {
	view, ok := k.m.Peek(ctx)
	if ok && (s == nil || view.Handle() != s.login.handle) {
		// To hold it would give this user's login to whoever chose the identifiers.
		k.log.Log(slog.LevelWarn, "virtual: a handler's login is not kept under Config.Login; return the identity from Login.Authenticate")
		k.logOut(view)
		ok, lines = false, nil
	}
	if s == nil {
		return
	}
	_ = k.live(s, func(*table) error { // after a logout, this ends the session
		if s.login.cookies.take(lines, k.m.Now()); ok {
			s.parent = view
		}
		return nil
	})
}

// logOut ends a login whose cookies are lost, so that it stops counting against
// limits and its end is certain. As no other node can have those cookies, it does
// not wait for the back ends.
func (k *standalone) logOut(login *reseal.Session) {
	err := login.Err()
	if isOver(err) && (errors.Is(err, reseal.ErrRevoked) || errors.Is(err, reseal.ErrExpired)) {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	err = k.m.LogoutSession(ctx, login.Issuer(), login.Subject(), login.Handle())
	if err != nil && !errors.Is(err, reseal.ErrNotShared) {
		k.log.Log(slog.LevelWarn, "virtual: cannot end the login of a session that has ended", slog.Any("error", err))
	}
}
