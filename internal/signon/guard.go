package signon

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/reseal-go/reseal"
	causes "github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/respond"
)

var errOtherIssuer = fmt.Errorf("%w: the session is another issuer's", reseal.ErrNoSession)

// Guard passes on the requests whose session is from one of the providers, and meets
// p and that provider's Check. It sends navigations to log in.
func (f *Flow) Guard(p reseal.Policy, next http.Handler) http.Handler {
	demand := DemandOf(p)
	p.Unauthorized = func(w http.ResponseWriter, r *http.Request, err error) { f.Refuse(w, r, demand, err) }
	return f.Manager.RequirePolicy(p, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := f.Manager.Session(r.Context())
		if err == nil {
			err = f.check(r, s)
		}
		if err != nil {
			f.Refuse(w, r, demand, err)
			return
		}
		f.forgetRounds(w, r)
		next.ServeHTTP(w, r)
	}))
}

func (f *Flow) check(r *http.Request, s *reseal.Session) error {
	switch p := f.ProviderOf(s); {
	case p == nil:
		return errOtherIssuer
	case p.Check != nil:
		return p.Check(r, s)
	}
	return nil
}

// Refuse answers a request whose session will not do, with a login if that helps.
func (f *Flow) Refuse(w http.ResponseWriter, r *http.Request, demand Demand, refusal error) {
	switch {
	case !IsNavigation(r, f.embedded()):
		status := http.StatusUnauthorized
		if errors.Is(refusal, reseal.ErrUnavailable) {
			status = http.StatusServiceUnavailable
		}
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, http.StatusText(status), status)
	case !LoginHelps(f.Manager, r, refusal):
		f.fail(w, r, refusal, LocalURL(ownURL(r)))
	case r.Method == http.MethodPost && r.Header.Get("Sec-Fetch-Site") == "cross-site":
		Redirect(w, LocalURL(ownURL(r))) // A GET brings the cookies that this lacks.
	default:
		l := &Login{Demand: demand, back: LocalURL(ownURL(r))}
		err := f.checkRounds(w, r, maxRounds, refusal)
		if err == nil && r.Method == http.MethodPost {
			l.back = f.Return(r.Referer())
			l.form, err = f.readForm(r)
		}
		if err != nil {
			f.Abort(w, r, l, err)
			return
		}
		var p *Provider
		if s, ok := f.Manager.Peek(r.Context()); ok {
			p = f.ProviderOf(s)
		}
		f.begin(w, r, p, l)
	}
}

func (f *Flow) embedded() bool { return f.cookie.SameSite == http.SameSiteNoneMode }

func userOf(issuer, subject string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%s", issuer, subject))
	return string(sum[:12])
}

// LoginHelps lists the refusals that a login cures, so that a new kind of refusal
// shows an error instead of redirecting without end. A lock is not among them:
// single sign-on would undo it without a credential.
func LoginHelps(m *reseal.Manager, r *http.Request, refusal error) bool {
	switch reseal.Reason(refusal) {
	case "expired", "idle", "revoked", "unknown_key", "invalid", "step_up":
		return true
	case "device": // A browser that has lost its key makes a new one. One that cannot would go round and round.
		return errors.Is(refusal, causes.ErrNoProof)
	case "address":
		return m.ClientAddress(r.Context()).IsValid()
	default:
		// With a detail, the first two say that the middleware or the channel is missing.
		return refusal == reseal.ErrNoSession || refusal == reseal.ErrChannel || refusal == errOtherIssuer //nolint:errorlint // see above
	}
}

// ServeLogin serves /login, which takes return, provider and login_hint.
func (f *Flow) ServeLogin(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet || f.isBackground(r) {
		refuseBackground(w)
		return
	}
	query := r.URL.Query()
	l := cmp.Or(f.find(r, query.Get("choice")), &Login{back: f.Return(query.Get("return"))})
	l.Hint = query.Get("login_hint")
	s, refusal := f.Manager.Session(r.Context())
	if refusal == nil && s.DeviceBound() && r.Header.Get("Sec-Fetch-Site") == "cross-site" {
		Redirect(w, l.back) // Each login costs the browser one of its few signatures.
		return
	}
	p, err := f.named(query.Get("provider")), f.checkRounds(w, r, maxRounds+1, refusal)
	switch {
	case err != nil:
		f.Abort(w, r, l, err)
	case p == nil && query.Get("provider") != "" || len(l.Hint) > 256:
		f.Fail(w, r, errBadLink)
	default:
		f.begin(w, r, p, l)
	}
}

// isBackground is true only if a browser says so, which lets other clients use /login.
func (f *Flow) isBackground(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") != "" && !IsNavigation(r, f.embedded())
}

func refuseBackground(w http.ResponseWriter) {
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, "open this address as a page", http.StatusUnauthorized)
}

// begin sends the browser to p, or if that is nil lets the user choose.
func (f *Flow) begin(w http.ResponseWriter, r *http.Request, p *Provider, l *Login) {
	if len(f.Providers) == 1 {
		p = &f.Providers[0]
	}
	if p != nil {
		l.provider = p.Name
	}
	if _, err := f.Manager.Session(r.Context()); errors.Is(err, reseal.ErrLocked) {
		l.Fresh = true
	}
	if issuer, subject, ok := f.Manager.Claimant(r.Context()); ok && l.user == "" && (l.form.action != "" || l.demands()) {
		l.user = userOf(issuer, subject)
	}
	before := slices.Clone(w.Header()["Set-Cookie"])
	err := f.keep(w, r, l)
	if respond.ForbidCaching(w.Header()); err == nil && p != nil {
		err = p.Begin(w, r, l)
	} else if err == nil {
		f.offer(w, r, l)
	}
	if err != nil {
		w.Header()["Set-Cookie"] = before
		f.Abort(w, r, l, err)
	}
}

func (f *Flow) offer(w http.ResponseWriter, r *http.Request, l *Login) {
	var choices []Choice
	for _, p := range f.Providers {
		query := url.Values{"provider": {p.Name}, "choice": {l.State[:stateLength]}, "return": {l.back}}
		if l.Hint != "" {
			query.Set("login_hint", l.Hint)
		}
		choices = append(choices, Choice{Name: p.Name, Title: cmp.Or(p.Title, p.Name), URL: f.loginURL(query)})
	}
	if f.Choose != nil {
		f.Choose(w, r, choices)
		return
	}
	f.Show(w, http.StatusOK, Page{Title: "Log in", Text: "Choose where you have your account for " + f.URL.Host + ".", Links: choices})
}
