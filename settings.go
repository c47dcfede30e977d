package reseal

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/internal/cookie"
	"github.com/reseal-go/reseal/internal/lifecycle"
)

const (
	defaultApplication = "default"
	maxApplication     = 256
	maxCacheSize       = 50_000_000
	maxRows            = 10_000               // of one subject, listed from a database
	maxDuration        = 400 * 24 * time.Hour // browsers keep no cookie longer
)

// settings is a checked Config with its defaults filled in. Durations are in
// milliseconds, and 0 is off.
type settings struct {
	application string
	recovery    bool
	persistAll  bool
	persisted   map[string]bool

	given     lifecycle.Settings
	allowance int64

	resolver *cidr.Resolver
	jar      *cookie.Jar

	unindexed                 map[string]bool
	cacheSize, maxRevocations int
	maxListed                 int

	sharingSettings
	storageSettings
	lifecycleSettings

	clock  func() time.Time
	logger *slog.Logger
}

// newSettings returns the settings of the sessions that are logged in and of the
// anonymous ones. It reports every fault of c at once.
func newSettings(c Config) (s, anonymous settings, err error) {
	var f faults
	f.when(c.Keys == nil, "Keys", "is missing; give a ring from keys.Watch or keys.NewRing")
	f.when(len(c.Application) > maxApplication, "Application", "is longer than 256 bytes; shorten it")
	s = settings{
		application:    cmp.Or(c.Application, defaultApplication),
		recovery:       !c.DisableRecovery,
		persisted:      setOf(c.PersistedAttributes),
		unindexed:      setOf(c.Index.Exclude),
		cacheSize:      f.count("CacheSize", c.CacheSize, 100_000, maxCacheSize),
		maxRevocations: f.count("MaxRevocations", c.MaxRevocations, 2_000_000, 1<<30),
		clock:          c.Now,
		logger:         cmp.Or(c.Logger, slog.Default()),
	}
	if s.clock == nil {
		s.clock = time.Now
	}
	s.persistAll = s.persisted["*"]
	f.when(c.DisableRecovery && len(c.PersistedAttributes) > 0,
		"PersistedAttributes", "has no effect with DisableRecovery; remove one of them")
	f.when(c.DisableRecovery && c.Bridge != nil, "Bridge", "needs the recovery cookie; remove DisableRecovery")
	f.when(c.Channel != nil && c.Bridge != nil, "Bridge", "lets in cookies that are bound to no channel; remove Channel while it is set")
	s.maxListed = min(f.count("Index.MaxPerSubject", c.Index.MaxPerSubject, maxRows, maxCacheSize), maxRows)
	f.when(c.Index.Disabled && (c.Index.MaxPerSubject != 0 || len(c.Index.Exclude) > 0),
		"Index.Disabled", "contradicts MaxPerSubject and Exclude; remove it or them")

	s.readTimes(c, &f)
	s.readAddresses(c, &f)
	s.readCookie(c, &f)
	s.readSharing(c, &f)
	s.readStorage(c, &f)
	s.readLifecycle(c, &f)
	anonymous = s.anonymousSettings(c, &f)
	return s, anonymous, errors.Join(f...)
}

func (s *settings) readTimes(c Config, f *faults) {
	s.given.Lifetime = f.duration("Lifetime", c.Lifetime, 8*time.Hour)
	s.given.Idle = f.durationOrOff("IdleTimeout", c.IdleTimeout, time.Hour)
	s.given.Skew = f.durationOrOff("ClockSkew", c.ClockSkew, 30*time.Second)
	s.allowance = f.duration("CacheAllowance", c.CacheAllowance, 0)
	s.given.Refresh = f.duration("RefreshInterval", c.RefreshInterval, 0)
	f.when(s.given.Idle > 0 && s.given.Refresh > s.given.Idle/2,
		"RefreshInterval", "is more than half of IdleTimeout, which would log out active users; shorten it")
}

func (s *settings) readAddresses(c Config, f *faults) {
	a := c.Address
	s.given.AnyAddress, s.given.OneFamily = a.Disabled, a.Strict
	s.given.Matcher.IPv6Prefix = f.count("Address.IPv6Prefix", a.IPv6Prefix, 0, 128)
	f.when(a.Disabled && (a.Strict || a.IPv6Prefix != 0 || len(c.UnreliableNetworks) > 0),
		"Address.Disabled", "contradicts Strict, IPv6Prefix and UnreliableNetworks; remove it or them")
	f.when(a.Header != "" && len(c.TrustedProxies) == 0,
		"Address.Header", "is read only from trusted proxies; list them in TrustedProxies")

	var err error
	s.given.Matcher.Unreliable, err = cidr.ParseNetworks(c.UnreliableNetworks)
	f.wrap("UnreliableNetworks", err)
	trusted, err := cidr.ParseNetworks(c.TrustedProxies)
	f.wrap("TrustedProxies", err)
	s.resolver, err = cidr.NewResolver(trusted, a.Header)
	f.wrap("Address.Header", err)
}

func (s *settings) readCookie(c Config, f *faults) {
	c.Cookie.Name = cmp.Or(c.Cookie.Name, defaultCookieName(s.application))
	var err error
	if s.jar, err = cookie.NewJar(cookie.Settings(c.Cookie)); err != nil {
		*f = append(*f, fmt.Errorf("reseal: Config.Cookie.%w", err))
	}
}

// defaultCookieName differs between applications, so that two can share a host.
func defaultCookieName(application string) string {
	switch {
	case application == defaultApplication:
		return "reseal"
	case len(application) <= 32 && cookie.ValidName(application):
		return "reseal-" + application
	default:
		sum := sha256.Sum256([]byte(application))
		return fmt.Sprintf("reseal-%x", sum[:4])
	}
}

func (s *settings) persists(name string) bool { return s.persistAll || s.persisted[name] }

func (s *settings) listed(st *state) bool { return !s.given.Anonymous && !s.unindexed[st.Subject] }

func (s *settings) now() int64 { return s.clock().UnixMilli() }

func setOf(list []string) map[string]bool {
	set := make(map[string]bool, len(list))
	for _, item := range list {
		set[item] = true
	}
	return set
}

// faults collects what is wrong with a Config.
type faults []error

func (f *faults) when(wrong bool, field, problem string) {
	if wrong {
		*f = append(*f, errors.New("reseal: Config."+field+" "+problem))
	}
}

func (f *faults) wrap(field string, err error) {
	if err != nil {
		*f = append(*f, fmt.Errorf("reseal: Config.%s: %w", field, err))
	}
}

func (f *faults) count(field string, n, fallback, limit int) int {
	f.when(n < 0 || n > limit, field, fmt.Sprintf("is %d; give 1 to %d, or 0 for the default", n, limit))
	return cmp.Or(n, fallback)
}

func (f *faults) duration(field string, d, fallback time.Duration) int64 {
	f.when(d == Off, field, "cannot be Off; give a duration, or 0 for the default")
	f.when(d != Off && d != 0 && (d < time.Millisecond || d > maxDuration), field,
		"is "+d.String()+"; give a duration from 1ms to 400 days with its unit, such as 30*time.Minute")
	return cmp.Or(d, fallback).Milliseconds()
}

func (f *faults) durationOrOff(field string, d, fallback time.Duration) int64 {
	if d == Off {
		return 0
	}
	if d < 0 {
		f.when(true, field, "is negative; use reseal.Off to turn it off")
		return 0
	}
	return f.duration(field, d, fallback)
}
