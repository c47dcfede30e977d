package reseal

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/subkeys"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A Bridge lets in the sessions of another system, so that Reseal can join or
// replace it without logging anyone out. Packages adapter/shibboleth and
// adapter/gorilla have one each.
//
// A foreign session becomes one of ours, and passes the same checks. Its handle
// is a hash of its name, so its logout also refuses the foreign cookies.
type Bridge interface {
	// Find returns the secret name of the foreign session in r, unverified, or "".
	// It runs on every request.
	Find(r *http.Request) string

	// Open verifies the session that Find named. An error that matches
	// [ErrUnknownKey] or [ErrExpired] is refused as that, any other as [ErrInvalid].
	Open(r *http.Request) (Foreign, error)

	// Export returns the cookies with which the other system accepts a login,
	// and the name that Find will see in them; or "" to export nothing. An error
	// fails the login.
	Export(f Foreign) (name string, cookies []*http.Cookie, err error)

	// Clear returns the cookies that delete the foreign ones of r.
	Clear(r *http.Request) []*http.Cookie
}

// A Foreign is a session as a [Bridge] sees it.
type Foreign struct {
	// Identity needs Subject and NotOnOrAfter. For Export it has only the
	// attributes that are persisted.
	Identity Identity

	// Created is the time of login, from which the lifetime and logouts by
	// subject count. If it must be guessed, guess early.
	Created time.Time

	// Key is the ring's key that the session lives and dies with. The default is
	// the one that seals now.
	Key keys.ID

	// Addresses are those that it is bound to. The default is the client's.
	Addresses []netip.Addr

	// Name is the same for all cookies of one session. The default is what Find said.
	Name string

	// Linked means that the other system goes on using the session. Ours then
	// lasts only while the browser has the foreign cookies. Otherwise those are
	// deleted. An exported session is always linked.
	Linked bool
}

var (
	errForeignGone = refusal.Because(ErrRevoked, "the other system has logged it out")
	errForeign     = refusal.Because(ErrInvalid, "the other system's session cannot be taken over")
	errForeignSize = refusal.Because(ErrInvalid, "the other system's session is too large to take over; persist fewer attributes, or raise Cookie.Budget")
)

// replacedNote holds the handle of the foreign session that a login replaced.
// Times cannot tell that one from a later one, since a foreign time of login may
// be a guess.
const replacedNote = "replaced"

func foreignHandle(name string) [16]byte {
	sum := sha256.Sum256([]byte("reseal/1/foreign handle" + name))
	return [16]byte(sum[:])
}

func foreignSecret(name string) string {
	sum := sha256.Sum256([]byte("reseal/1/foreign secret" + name))
	return string(sum[:16])
}

// foreignSessions is the companion that lets in the sessions of a Bridge.
type foreignSessions struct {
	bridge Bridge
	idKeys *subkeys.Table[[32]byte]
}

func newForeignSessions(b Bridge, ring *keys.Ring, application string) foreignSessions {
	return foreignSessions{b, macKeys(ring, application, "reseal foreign id")}
}

// admitted holds what our cookies said against the other system's.
func (b foreignSessions) admitted(q *request) {
	v, name := &q.login, b.bridge.Find(&q.http)
	var own *lifecycle.State
	if v.session != nil {
		own = v.session.state()
	}
	linked := own != nil && own.Flags.Has(recovery.Linked)
	switch {
	case name == "":
		if linked && v.isGoodOrLocked() {
			followForeignLogout(v)
		}
		return
	case own != nil && own.Handle == foreignHandle(name):
		return // our verdict stands, or taking it up again would reset the idle time
	case own != nil && hasReplaced(own, name):
		return // a cookie that our login failed to delete
	case v.cookies.Empty() && v.realm.cookies.Jar.Withheld(&q.http):
		return // the browser may have our cookies, and with them that verdict
	case own == nil && errors.Is(v.err, ErrUnavailable):
		return // there is a verdict, but it is out of reach
	}

	f, err := b.bridge.Open(&q.http)
	switch {
	case err != nil && own == nil && v.refused():
		v.refuse(&node.Candidate{Err: foreignRefusal(v, err)})
	case err != nil && (own == nil || linked && v.err == nil):
		v.err = foreignRefusal(v, err)
	case err != nil:
	case own != nil && own.Handle == foreignHandle(cmp.Or(f.Name, name)):
	case own != nil && !linked && !f.Linked && f.Created.UnixMilli() <= own.Created: // left over from before our login
	default:
		// The other system has replaced a linked session, whatever becomes of the new one.
		if linked && v.commit(lifecycle.End{Why: revocation.Replaced, Presented: own}) == nil {
			v.err = ErrRevoked
		}
		b.takeOver(v, name, f)
	}
}

func (v *visit) isGoodOrLocked() bool { return v.err == nil || errors.Is(v.err, ErrLocked) }

func hasReplaced(st *lifecycle.State, name string) bool {
	replaced, _ := st.Notes.First(replacedNote)
	handle := foreignHandle(name)
	return replaced == string(handle[:])
}

// followForeignLogout ends a linked session whose foreign cookies are gone, unless
// SameSite may merely have kept them back.
func followForeignLogout(v *visit) {
	v.err = errForeignGone
	if !cookie.CrossSite(&v.request.http) {
		_ = v.commit(lifecycle.End{Why: revocation.Logout}) // which refuses only a client that asks
		v.cookies.OweDeletion()
	}
}

// takeOver makes a foreign session the request's, in place of any of ours. One
// that is refused does not hide a good one of ours.
func (b foreignSessions) takeOver(v *visit, name string, f Foreign) {
	caller := v.caller()
	c := b.find(v, &caller, name, f)
	c.Err = v.realm.Judge(&c, caller.Client, caller.Now)
	if c.Err == nil {
		if v.session != nil {
			caller.Replaces = []node.Candidate{v.own()}
		}
		_, c.Err = v.realm.Commit(&caller, c.Entry, lifecycle.TakeOver{})
	}
	if errors.Is(c.Err, ErrTooLarge) {
		c.Entry, c.Err = nil, foreignRefusal(v, c.Err)
	}
	switch {
	case c.Err != nil && v.isGoodOrLocked():
	case c.Err != nil && !errors.Is(c.Err, ErrLocked):
		v.session, v.err = nil, errForeign
		v.refuse(&c)
	default:
		v.accept(&caller, &c)
		if !f.Linked {
			v.request.extend().foreign = b.bridge.Clear(&v.request.http)
		}
	}
}

// find returns our session for a foreign one. Its ID follows from the foreign
// name, so that parallel requests, and a client that ignores our cookies, all get
// the same session and its time of last use.
func (b foreignSessions) find(v *visit, caller *node.Caller, name string, f Foreign) node.Candidate {
	var secret string
	key, err := v.realm.m.node.Ring.Sealing()
	if err == nil && f.Key == (keys.ID{}) {
		f.Key, secret = key.ID(), foreignSecret(cmp.Or(f.Name, name))
	}
	subkey, ok := b.idKeys.Get(f.Key)
	if !ok {
		return node.Candidate{Err: ErrUnknownKey}
	}
	sum := macOf(subkey, []byte(name))
	id, handle := [16]byte(sum[:]), foreignHandle(cmp.Or(f.Name, name))

	// Unless the node has the session, the other system's cookie stands in for ours.
	var shown lifecycle.Shown
	cached := v.realm.Cached(id)
	if cached == nil && f.Identity.Subject != "" && !f.Created.IsZero() && !f.Identity.NotOnOrAfter.IsZero() {
		shown.Cookie, err = v.realm.Rules.DraftForeign(lifecycle.Foreign{
			Identity: lifecycle.Identity(f.Identity), ID: id, Handle: handle, Key: f.Key, Secret: secret,
			Created: f.Created, Addresses: f.Addresses, Linked: f.Linked,
		}, &caller.Client, caller.Now)
		if err != nil {
			return node.Candidate{Err: foreignRefusal(v, err)}
		}
	}
	st := cmp.Or(cached.State(), shown.Cookie)
	if st == nil || st.Handle != handle || st.Subject != f.Identity.Subject || st.Issuer != f.Identity.Issuer {
		return node.Candidate{Err: errForeign}
	}
	stored := v.realm.Load(caller.Context, id, cached, &shown, &v.cookies.Effort, caller.Now)
	return v.realm.Join(id, cached, &shown, &stored)
}

// foreignRefusal keeps a bridge's own words, which may quote a cookie, out of
// errors and logs. Only the fixed text of a refusal passes.
func foreignRefusal(v *visit, err error) error {
	for _, cause := range [...]error{ErrUnknownKey, ErrExpired, ErrChannel, ErrUnavailable, ErrInvalid} {
		if errors.Is(err, cause) {
			return refusal.Extract(err, cause)
		}
	}
	if errors.Is(err, ErrTooLarge) {
		v.realm.m.node.Log.Log(slog.LevelWarn, "reseal: a foreign session cannot be taken over", slog.String("error", err.Error()))
		return errForeignSize
	}
	return errForeign
}

// draftLogin lets the other system have a new session, or else takes its old one away.
func (b foreignSessions) draftLogin(q *request, id *Identity, draft *lifecycle.State) (*lifecycle.State, error) {
	name, cookies, err := b.bridge.Export(asForeign(draft, id.Alias))
	if err != nil {
		return nil, fmt.Errorf("reseal: exporting the session: %w", err)
	}
	if name != "" {
		q.extend().drafted = cookies
		return draft.WithHandle(foreignHandle(name), true), nil
	}
	r := asArrived(q)
	q.extend().drafted = b.bridge.Clear(r)
	replaced := b.bridge.Find(r)
	if replaced == "" {
		return draft, nil
	}
	handle := foreignHandle(replaced)
	return draft.WithNote(replacedNote, string(handle[:]))
}

func asForeign(st *lifecycle.State, alias string) Foreign {
	notes := map[string][]string{}
	for name, values := range st.Notes.All() {
		if name, ok := strings.CutPrefix(name, lifecycle.NotePrefix); ok {
			notes[name] = values
		}
	}
	return Foreign{
		Identity: Identity{
			Issuer: st.Issuer, Subject: st.Subject, SubjectFormat: st.SubjectFormat,
			SessionIndex: st.SessionIndex, AuthnContext: st.AuthnContext, Alias: alias,
			Level: int(st.Level), AuthnTime: time.UnixMilli(st.AuthnTime), NotOnOrAfter: time.UnixMilli(st.Expires),
			Attributes: maps.Collect(st.Attributes.All()), Notes: notes, Remember: st.Flags.Has(recovery.Remembered),
		},
		Created: time.UnixMilli(st.Created), Key: st.Key, Addresses: st.Addresses(), Linked: true,
	}
}

// asArrived returns the request with the cookies that it came with, which the
// handler may have removed since.
func asArrived(q *request) *http.Request {
	r := q.http
	r.Header = http.Header{}
	maps.Copy(r.Header, q.http.Header)
	r.Header["Cookie"] = q.login.cookies.Header
	return &r
}

func (foreignSessions) loggedIn(q *request)     { q.extras.foreign = q.extras.drafted }
func (foreignSessions) loggedOut(*request) bool { return false }

func (b foreignSessions) writeCookies(q *request, h http.Header, wroteLogin bool) bool {
	var cookies []*http.Cookie
	if q.login.cookies.Deletes() {
		cookies = b.bridge.Clear(asArrived(q))
	} else if wroteLogin && q.login.cookies.IssuesID() && q.extras != nil {
		cookies = q.extras.foreign
	}
	for _, c := range cookies {
		h["Set-Cookie"] = append(slices.Clip(h["Set-Cookie"]), c.String())
	}
	return len(cookies) > 0
}
