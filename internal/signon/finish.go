package signon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/reseal-go/reseal"
)

const (
	// MaxResponse bounds the body of a provider's answer.
	MaxResponse = 1 << 20

	// bouncedField marks an answer that this site has sent to itself.
	bouncedField = "reseal_bounced"

	// attributesNote names the attributes that came from the provider.
	attributesNote = "signon.attributes"
)

// ParseAnswer reads the query and form of a provider's answer. If it returns false,
// it has answered.
func (f *Flow) ParseAnswer(w http.ResponseWriter, r *http.Request) bool {
	r.Body = http.MaxBytesReader(w, r.Body, MaxResponse)
	if r.Method != http.MethodGet && r.Method != http.MethodPost || r.ParseForm() != nil {
		f.Fail(w, r, BadAnswer("it is not a query or a form of up to 1 MiB"))
		return false
	}
	if r.Method == http.MethodGet && f.cookie.SameSite == http.SameSiteStrictMode && !r.Form.Has(bouncedField) {
		// This request lacks the session's cookies, and so would a redirect from it.
		again := (&url.URL{Path: f.URL.Path + "/" + f.Route(r), RawQuery: r.URL.RawQuery + "&" + bouncedField + "=1"}).String()
		w.Header().Set("Refresh", "0; url="+again)
		f.Show(w, http.StatusOK, Page{Title: "Continue", Links: []Choice{{Title: "Continue", URL: again}}})
		return false
	}
	return true
}

// Bounce has the browser post a parsed form again from this site, unless it has done
// that, and reports whether it has answered so. A form that another site posts lacks
// the cookies, by SameSite.
func (f *Flow) Bounce(w http.ResponseWriter, r *http.Request) bool {
	if r.Method != http.MethodPost || r.PostForm.Has(bouncedField) {
		return false
	}
	f.Show(w, http.StatusOK, Page{
		Title: "Continue", Action: LocalURL(ownURL(r)), Button: "Continue", Automatic: true,
		Fields: append(fieldsOf(r.PostForm), field{bouncedField, "1"}),
	})
	return true
}

// Pending returns the browser's pending login with a state, or nil, and deletes its cookie.
func (f *Flow) Pending(w http.ResponseWriter, r *http.Request, state string) *Login {
	l := f.find(r, state)
	if l != nil {
		f.trim(w, []*Login{l}, 0, 0)
	}
	return l
}

// Provider returns the name of the provider that the login went to.
func (l *Login) Provider() string { return l.provider }

// Restart answers a provider's answer that no pending login awaits: it has expired,
// made way for another, or finished already. If the browser has no session, the
// login begins again at the named provider, once.
func (f *Flow) Restart(w http.ResponseWriter, r *http.Request, provider, state string) {
	back, retried := f.recall(provider, state)
	s, err := f.Manager.Session(r.Context())
	switch {
	case err == nil && f.ProviderOf(s) != nil:
		Redirect(w, back)
	case f.isBackground(r):
		refuseBackground(w)
	case retried || len(state) < stateLength:
		f.fail(w, r, ErrNoPendingLogin, back)
	default:
		f.begin(w, r, f.named(provider), &Login{back: back, retried: true})
	}
}

// Abort ends a login with an error.
func (f *Flow) Abort(w http.ResponseWriter, r *http.Request, l *Login, err error) {
	f.fail(w, r, err, l.back)
}

// Finish logs the user in or steps the session up, and sends the browser back. A note
// without values in id is deleted from a session that goes on.
//
// Continues reports whether the provider's logouts would still find a session of the
// same subject and session index. If not, a new session takes over its attributes.
func (f *Flow) Finish(w http.ResponseWriter, r *http.Request, l *Login, id reseal.Identity, continues func(*reseal.Session) bool) {
	id.Notes = maps.Clone(id.Notes)
	if id.Notes == nil {
		id.Notes = map[string][]string{}
	}
	id.Notes[attributesNote] = slices.Sorted(maps.Keys(id.Attributes))
	sameUser := l.user == userOf(id.Issuer, id.Subject)
	unmet := l.check(id, f.Manager.Now())
	_, err := f.Manager.Session(r.Context())
	locked := errors.Is(err, reseal.ErrLocked)
	s, goesOn := f.Manager.Peek(r.Context())
	goesOn = goesOn && (err == nil || locked) && sameUser && l.demands() && s.Issuer() == id.Issuer && s.Subject() == id.Subject
	switch {
	case locked && !l.Fresh: // The lock came while the login was pending.
		f.begin(w, r, f.provider(func(p Provider) bool { return p.Issuer == id.Issuer }), l)
		return
	case l.Fresh && id.AuthnTime.Before(l.expires.Add(-pendingLife-ageSlack)):
		err = fmt.Errorf("%w: the provider has not asked for a credential", reseal.ErrStepUp)
	case !goesOn:
		err = f.logIn(r.Context(), id)
	case unmet != nil:
		err = nil // The session stays as it is.
	case s.SessionIndex() == id.SessionIndex && continues(s) && (id.NotOnOrAfter.IsZero() || !id.NotOnOrAfter.Before(s.Expires())):
		err = f.stepUp(r.Context(), id)
	default:
		err = f.logIn(r.Context(), withOwnAttributes(id, s))
	}
	if err = cmp.Or(err, unmet); err != nil {
		f.Abort(w, r, l, err)
		return
	}
	f.makeRoom(w, r, l, id)
	f.countRound(w, r)
	if fields, _ := l.form.fields(); l.form.action != "" && (sameUser || l.user == "") {
		f.Show(w, http.StatusOK, Page{Title: "Sending your form", Action: l.form.action, Fields: fields, Button: "Continue", Automatic: true})
		return
	}
	Redirect(w, l.back)
}

// Unsolicited returns the Login for an answer that the provider has sent by itself.
func (f *Flow) Unsolicited(back string) *Login { return &Login{back: f.Return(back)} }

func (f *Flow) logIn(ctx context.Context, id reseal.Identity) error {
	_, err := f.Manager.Login(ctx, id)
	if errors.Is(err, reseal.ErrTooLarge) && id.Notes[f.SpareNote] != nil {
		f.warnOfSpare()
		delete(id.Notes, f.SpareNote)
		_, err = f.Manager.Login(ctx, id)
	}
	return err
}

func (f *Flow) warnOfSpare() {
	f.Log.Log(slog.LevelWarn, "reseal: a session has no room for its ID token, so the provider may ask to confirm its logout; raise the cookie budget, or have fewer claims put in the token")
}

// stepUp renews the ID first, so that the old one never reads what the new
// authentication brought. A session that cannot take all of that ends.
func (f *Flow) stepUp(ctx context.Context, id reseal.Identity) error {
	m := f.Manager
	s, err := m.Unlock(ctx)
	if err == nil {
		err = s.StepUp(reseal.Authentication{Level: id.Level, AuthnContext: id.AuthnContext, Time: id.AuthnTime})
	}
	if err != nil {
		return err
	}
	var errs []error
	for _, name := range s.Note(attributesNote) {
		if _, stays := id.Attributes[name]; !stays {
			errs = append(errs, s.Delete(name))
		}
	}
	for name, values := range id.Attributes {
		if !slices.Equal(values, s.Values(name)) {
			errs = append(errs, s.Set(name, values...))
		}
	}
	setNote := func(name string, values []string) error {
		if slices.Equal(values, s.Note(name)) {
			return nil
		}
		return s.UpdateNote(name, func([]string) ([]string, error) { return values, nil })
	}
	for name, values := range id.Notes {
		if name != f.SpareNote {
			errs = append(errs, setNote(name, values))
		}
	}
	if spare := id.Notes[f.SpareNote]; spare != nil && setNote(f.SpareNote, spare) != nil {
		f.warnOfSpare()
	}
	if err := errors.Join(errs...); err != nil {
		return errors.Join(err, m.Logout(ctx))
	}
	return nil
}

// withOwnAttributes adds those that the application has set in a session.
func withOwnAttributes(id reseal.Identity, s *reseal.Session) reseal.Identity {
	all := s.Attributes()
	for _, name := range s.Note(attributesNote) {
		delete(all, name)
	}
	maps.Copy(all, id.Attributes)
	id.Attributes, id.Remember = all, id.Remember || s.Remembered()
	return id
}

// makeRoom deletes other tabs' logins if they might not fit beside the new session.
func (f *Flow) makeRoom(w http.ResponseWriter, r *http.Request, done *Login, id reseal.Identity) {
	const fixed, most = 600, 7000
	size := 0
	for _, fields := range []map[string][]string{id.Attributes, id.Notes} {
		for name, values := range fields {
			for _, value := range append(slices.Clip(values), name) {
				size += len(value) + 1
			}
		}
	}
	others, _ := f.pending(r)
	others = slices.DeleteFunc(others, func(l *Login) bool { return l.slot == done.slot })
	f.trim(w, others, maxPending, maxHeader-min(3*(fixed+size*4/3), most)) // a new session has a backup too
}
