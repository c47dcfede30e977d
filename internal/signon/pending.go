package signon

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
)

// A pending login is one sealed cookie, in one of a few slots. A new one takes a free
// slot, and deletes the oldest others until all fit. Requests that run at once cannot
// see each other's, so a large cookie has few slots to choose from.
//
// The state names the slot, and proves the cookie. It also holds a short return URL,
// so that a login whose cookie is gone can start again.
const (
	pendingLife = 30 * time.Minute
	maxPending  = 10
	maxBytes    = 3000 // of the pending cookies together
	maxHeader   = 8000 // of a Cookie header, with theirs

	slots         = "0123456789abcdefghijklmnopqrstuv"
	pendingSuffix = "p"

	proofLength  = 22
	stateLength  = 2 + proofLength // after the slot, and whether it is a second try
	maxHint      = 300
	maxPlainHint = (80 - stateLength) * 3 / 4 // A short state has no room to seal it, and so takes no query.
	hintLife     = 24 * time.Hour
)

var encoding = base64.RawURLEncoding

// A Login is one that has begun.
type Login struct {
	Demand
	// State goes to the provider, and comes back for [Flow.Resume].
	State string
	// Hint is the user's name as /login was given it. It is not kept.
	Hint string

	secret   string
	provider string
	back     string // where the browser goes afterwards,
	form     form   // unless it sends this
	user     string // a hash of whose session it began with, if that matters
	retried  bool

	slot    byte
	expires time.Time
	bytes   int // of its cookie, in a header
}

// Secret returns 43 characters for one purpose. Only the browser that began the
// login can bring them back.
func (l *Login) Secret(purpose string) string {
	sum := sha256.Sum256([]byte(l.secret + purpose))
	return encoding.EncodeToString(sum[:])
}

func (l *Login) proves(state string) bool {
	return len(state) >= stateLength && subtle.ConstantTimeCompare([]byte(state[2:stateLength]), []byte(l.Secret("state")[:proofLength])) == 1
}

func (l *Login) texts() []*string {
	return []*string{&l.secret, &l.provider, &l.back, &l.form.action, &l.form.body, &l.user}
}

func (l *Login) encode() (b []byte) {
	var fresh uint64
	if l.Fresh {
		fresh = 1
	}
	for _, n := range []uint64{uint64(l.Level), uint64(l.MaxAge / time.Second), fresh} {
		b = binary.AppendUvarint(b, n)
	}
	for _, text := range l.texts() {
		b = append(binary.AppendUvarint(b, uint64(len(*text))), *text...)
	}
	return append(b, strings.Join(l.Contexts, "\n")...)
}

func decodeLogin(b []byte) *Login {
	number := func() uint64 {
		n, size := binary.Uvarint(b)
		b = b[max(size, 0):]
		return n
	}
	l := &Login{Demand: Demand{Level: int(number()), MaxAge: time.Duration(number()) * time.Second, Fresh: number() == 1}}
	for _, text := range l.texts() {
		size := number()
		size = min(size, uint64(len(b)))
		*text, b = string(b[:size]), b[size:]
	}
	if len(b) > 0 {
		l.Contexts = strings.Split(string(b), "\n")
	}
	return l
}

// SetCookie sets one of m's cookies that must come back from a provider. A life of 0 deletes it.
func SetCookie(w http.ResponseWriter, m *reseal.Manager, suffix, value string, life time.Duration) {
	c := m.NewCookie(suffix)
	if c.Value, c.MaxAge = value, int(life/time.Second); life == 0 {
		c.MaxAge = -1
	}
	if c.SameSite == http.SameSiteStrictMode {
		c.SameSite = http.SameSiteLaxMode
	}
	http.SetCookie(w, c)
}

func slotSuffix(slot byte) string { return pendingSuffix + string(slot) }

// pending returns the logins that r has, oldest first, and the bytes of its other
// cookies. One that does not open has no secret, and counts as the oldest.
func (f *Flow) pending(r *http.Request) (logins []*Login, otherBytes int) {
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			slot, ok := strings.CutPrefix(name, f.cookie.Name+pendingSuffix)
			if !ok || len(slot) != 1 || !strings.Contains(slots, slot) || len(value) > maxBytes || len(logins) == 2*len(slots) {
				otherBytes += len(pair) + 1
				continue
			}
			sealed, _ := encoding.DecodeString(value)
			l := new(Login)
			if plain, envelope, err := f.sealer.Unwrap(nil, sealed, nil); err == nil && envelope.Expires.After(f.Manager.Now()) {
				l = decodeLogin(plain)
				l.expires = envelope.Expires
			}
			l.slot, l.bytes = slot[0], len(pair)+1
			logins = append(logins, l)
		}
	}
	slices.SortStableFunc(logins, func(a, b *Login) int { return a.expires.Compare(b.expires) })
	return logins, otherBytes
}

// find returns the login of a state, or nil.
func (f *Flow) find(r *http.Request, state string) *Login {
	logins, _ := f.pending(r)
	for _, l := range logins {
		if l.secret != "" && l.proves(state) {
			return l
		}
	}
	return nil
}

// trim deletes the oldest logins until the rest are few and small enough, and
// returns the rest.
func (f *Flow) trim(w http.ResponseWriter, logins []*Login, count, bytes int) []*Login {
	for _, l := range logins {
		bytes -= l.bytes
	}
	for len(logins) > 0 && (len(logins) > count || bytes < 0) {
		SetCookie(w, f.Manager, slotSuffix(logins[0].slot), "", 0)
		logins, bytes = logins[1:], bytes+logins[0].bytes
	}
	return logins
}

// keep gives l a new secret, its state and its cookie. If l had a cookie, that goes.
func (f *Flow) keep(w http.ResponseWriter, r *http.Request, l *Login) error {
	l.secret = rand.Text()
	now := f.Manager.Now()
	sealed, err := f.sealer.Seal(l.encode(), nil, now.Add(pendingLife))
	if err != nil {
		return err
	}
	value := encoding.EncodeToString(sealed)
	others, otherBytes := f.pending(r)
	size, room := len(f.cookie.Name+"p0=; ")+len(value), min(maxBytes, maxHeader-otherBytes)
	switch {
	case size > room && l.form.action != "":
		return ErrFormTooLarge
	case size > room && len(l.back) > maxHint:
		l.back = "/"
		return f.keep(w, r, l)
	case size > maxBytes:
		return fmt.Errorf("the policy's contexts take over %d bytes", maxBytes)
	}
	if old := slices.IndexFunc(others, func(o *Login) bool { return o.slot == l.slot }); old >= 0 {
		f.trim(w, others[old:old+1], 0, 0)
		others = slices.Delete(others, old, old+1)
	}
	others = f.trim(w, others, maxPending-1, room-size)

	free := map[byte]bool{}
	for i := 0; i < len(slots) && (i < maxBytes/size || len(free) == 0); i++ {
		if !slices.ContainsFunc(others, func(o *Login) bool { return o.slot == slots[i] }) {
			free[slots[i]] = true
		}
	}
	l.slot = slices.Collect(maps.Keys(free))[mathrand.IntN(len(free))]
	SetCookie(w, f.Manager, slotSuffix(l.slot), value, pendingLife)

	l.State = string(l.slot) + strconv.FormatBool(l.retried)[:1] + l.Secret("state")[:proofLength]
	switch short := f.hasShortState(l.provider); {
	case short && len(l.back) <= maxPlainHint && !strings.Contains(l.back, "?"):
		l.State += encoding.EncodeToString([]byte(l.back))
	case !short && l.back != "/" && len(l.back) <= maxHint:
		hint, err := f.sealer.Seal([]byte(l.back), []byte(l.State), now.Add(hintLife))
		l.State += encoding.EncodeToString(hint)
		return err
	}
	return nil
}

func (f *Flow) hasShortState(provider string) bool {
	p := f.named(provider)
	return p != nil && p.ShortState
}

// recall returns what a state tells by itself.
func (f *Flow) recall(provider, state string) (back string, retried bool) {
	if len(state) < stateLength || len(state) > 4*maxHint {
		return "/", false
	}
	hint, _ := encoding.DecodeString(state[stateLength:])
	if !f.hasShortState(provider) {
		hint, _ = f.sealer.Open(hint, []byte(state[:stateLength]), f.Manager.Now())
	}
	return LocalURL(string(hint)), state[1] == 't'
}
