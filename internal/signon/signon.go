// Package signon is the browser's side of a login at an identity provider, whatever
// the protocol: the guard, pending logins, the way back, and the pages on the way.
package signon

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/sealer"
)

// MaxProviders bounds the providers of one Flow.
const MaxProviders = 64

// A Provider is where users log in.
type Provider struct {
	Name   string // in URLs; may be empty if there is no other provider
	Title  string // for people; the default is Name
	Issuer string // of its sessions

	// Begin sends the browser to the provider. If it fails, it has written nothing.
	Begin func(w http.ResponseWriter, r *http.Request, l *Login) error

	// Check, if not nil, may refuse a session of this provider in a guard.
	Check func(*http.Request, *reseal.Session) error

	// Routes serves the routes of the provider's protocol.
	Routes http.Handler

	// ShortState keeps [Login.State] within SAML's 80 bytes.
	ShortState bool
}

// A Choice is a provider that a user may log in with.
type Choice struct {
	Name, Title string
	// URL starts the login there, and keeps what the user was about to do.
	URL string
}

// Config sets up a Flow.
type Config struct {
	Manager   *reseal.Manager
	URL       *url.URL // public; the routes are below it
	Providers []Provider

	ReplayForms bool
	// SpareNote names a note that a login does without, if the session has no room for it.
	SpareNote string

	// These may be nil.
	Choose  func(w http.ResponseWriter, r *http.Request, choices []Choice)
	OnError func(w http.ResponseWriter, r *http.Request, err error)
	Logger  *slog.Logger
}

// A Flow is safe for concurrent use.
type Flow struct {
	Config
	Log *ratelog.Logger

	cookie     http.Cookie // the template
	roundsName string
	sealer     *sealer.Sealer
	origins    http.CrossOriginProtection
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,32}$`)

// ParseURL checks the public address of the routes.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSuffix(text, "/"))
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Host == "" || u.User != nil || strings.ContainsAny(text, "?#") {
		return nil, errors.New(`URL must be the public address of the routes, without a query, such as "https://app.example.org/auth"`)
	}
	return u, nil
}

func checkProviders(all []Provider) error {
	if len(all) == 0 || len(all) > MaxProviders {
		return fmt.Errorf("Providers has %d entries; give 1 to %d", len(all), MaxProviders) //nolint:staticcheck // a field's name
	}
	for i, p := range all {
		if (p.Name != "" || len(all) > 1) && !validName.MatchString(p.Name) {
			return fmt.Errorf("Providers[%d].Name is %.40q; give each provider up to 32 letters, digits, '-' and '_'", i, p.Name)
		}
		if slices.ContainsFunc(all[:i], func(o Provider) bool { return o.Name == p.Name || o.Issuer == p.Issuer }) {
			return fmt.Errorf("Providers[%d] has the name or the issuer of an earlier one; give each its own", i) //nolint:staticcheck // likewise
		}
	}
	return nil
}

// New checks the providers. An error starts with the name of a field.
func New(c Config) (*Flow, error) {
	if err := checkProviders(c.Providers); err != nil {
		return nil, err
	}
	f := &Flow{
		Config: c, Log: ratelog.New(cmp.Or(c.Logger, slog.Default()), c.Manager.Now),
		cookie: *c.Manager.NewCookie(""), roundsName: c.Manager.NewCookie(roundsSuffix).Name, sealer: c.Manager.Sealer("reseal pending login"),
	}
	// Behind a proxy that replaces Host, only this tells an old browser's own forms.
	return f, f.origins.AddTrustedOrigin(f.origin())
}

func (f *Flow) origin() string { return f.URL.Scheme + "://" + f.URL.Host }

// Route returns what follows the Flow's path in that of r, with or without
// [http.StripPrefix].
func (f *Flow) Route(r *http.Request) string {
	if rest, ok := strings.CutPrefix(r.URL.Path, f.URL.Path+"/"); ok {
		return rest
	}
	return strings.TrimPrefix(r.URL.Path, "/")
}

func (f *Flow) loginURL(query url.Values) string {
	return strings.TrimSuffix(f.URL.EscapedPath()+"/login?"+query.Encode(), "?")
}

func (f *Flow) provider(is func(Provider) bool) *Provider {
	if i := slices.IndexFunc(f.Providers, is); i >= 0 {
		return &f.Providers[i]
	}
	return nil
}

func (f *Flow) named(name string) *Provider {
	return f.provider(func(p Provider) bool { return p.Name == name })
}

// ProviderOf returns nil for a session of another provider.
func (f *Flow) ProviderOf(s *reseal.Session) *Provider {
	return f.provider(func(p Provider) bool { return p.Issuer == s.Issuer() })
}

// Redirect answers with 303. Unlike [http.Redirect], it leaves the target as it is.
func Redirect(w http.ResponseWriter, target string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusSeeOther)
}
