package reseal

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	defaultApplication = "default"
	maxApplication     = 256
	maxCacheSize       = 50_000_000
	maxIndexed         = 8
	maxStores          = 8
	maxDuration        = 400 * 24 * time.Hour // browsers keep no cookie longer
)

// settings is a checked Config with its defaults filled in, in the terms of the
// packages that act on it. Durations are in milliseconds, and 0 is off.
type settings struct {
	faults
	application string
	resolver    *cidr.Resolver
	jar         *cookie.Jar
	node        node.Config
	database    persist.Config // its Store is nil without a database
	reread      int64
	device      deviceSettings

	logins, visitors          lifecycle.Settings
	cacheSize, visitorsCached int
	cacheBytes, visitorsBytes int
}

// newSettings reports every fault of c at once.
func newSettings(c *Config) (*settings, error) {
	s := &settings{application: cmp.Or(c.Application, defaultApplication)}
	s.when(c.Keys == nil, "Keys", "is missing; give a ring from keys.Watch or keys.NewRing")
	s.when(len(c.Application) > maxApplication, "Application", "is longer than 256 bytes; shorten it")
	s.cacheSize = s.count("CacheSize", c.CacheSize, 100_000, maxCacheSize)
	s.cacheBytes = s.bytes("CacheBytes", c.CacheBytes, 256<<20, s.cacheSize)
	s.logins.ReportsEnds = c.OnEvent != nil
	s.node.MaxRevocations = s.count("MaxRevocations", c.MaxRevocations, 2_000_000, 1<<30)
	s.readAttributes(c)
	s.readTimes(c)
	s.readAddresses(c)
	s.readCookie(c)
	s.readSharing(c)
	s.readStorage(c)
	s.readLifecycle(c)
	s.readAnonymous(c)
	s.readDevice(c)
	return s, errors.Join(s.faults...)
}

func (s *settings) readAttributes(c *Config) {
	l := &s.logins
	l.Recovery, l.Persisted, l.BindsChannel = !c.DisableRecovery, setOf(c.PersistedAttributes), c.Channel != nil
	s.when(c.DisableRecovery && len(c.PersistedAttributes) > 0,
		"PersistedAttributes", "has no effect with DisableRecovery; remove one of them")
	s.when(c.DisableRecovery && c.Bridge != nil, "Bridge", "needs the recovery cookie; remove DisableRecovery")
	s.when(c.Channel != nil && c.Bridge != nil, "Bridge", "lets in cookies that are bound to no channel; remove Channel while it is set")
	l.Indexed, l.Unindexed = !c.Index.Disabled, setOf(c.Index.Exclude)
	l.IndexedAttributes, l.Names = slices.Clone(c.Index.Attributes), revocation.NewScope(s.application)
	s.when(len(l.IndexedAttributes) > maxIndexed || slices.Contains(l.IndexedAttributes, "") || slices.Contains(l.IndexedAttributes, "*"),
		"Index.Attributes", `takes up to 8 names, and not "" or "*"; name each attribute`)
	s.count("Index.MaxPerSubject", c.Index.MaxPerSubject, 0, maxCacheSize)
	s.when(c.Index.Disabled && (c.Index.MaxPerSubject != 0 || len(c.Index.Exclude) > 0),
		"Index.Disabled", "contradicts MaxPerSubject and Exclude; remove it or them")
}

func (s *settings) readTimes(c *Config) {
	l := &s.logins
	l.Lifetime = s.duration("Lifetime", c.Lifetime, 8*time.Hour)
	l.Idle = s.durationOrOff("IdleTimeout", c.IdleTimeout, time.Hour)
	l.Skew = s.durationOrOff("ClockSkew", c.ClockSkew, 30*time.Second)
	l.Allowance = s.duration("CacheAllowance", c.CacheAllowance, 0)
	l.Refresh = s.duration("RefreshInterval", c.RefreshInterval, 0)
	s.when(l.Idle > 0 && l.Refresh > l.Idle/2,
		"RefreshInterval", "is more than half of IdleTimeout, which would log out active users; shorten it")
}

func (s *settings) readAddresses(c *Config) {
	l, a := &s.logins, c.Address
	l.AnyAddress, l.OneFamily = a.Disabled, a.Strict
	l.Matcher.IPv6Prefix = s.count("Address.IPv6Prefix", a.IPv6Prefix, 0, 128)
	s.when(a.Disabled && (a.Strict || a.IPv6Prefix != 0 || len(c.UnreliableNetworks) > 0),
		"Address.Disabled", "contradicts Strict, IPv6Prefix and UnreliableNetworks; remove it or them")
	s.when(a.Header != "" && len(c.TrustedProxies) == 0,
		"Address.Header", "is read only from trusted proxies; list them in TrustedProxies")

	var err error
	l.Matcher.Unreliable, err = cidr.ParseNetworks(c.UnreliableNetworks)
	s.wrap("UnreliableNetworks", err)
	trusted, err := cidr.ParseNetworks(c.TrustedProxies)
	s.wrap("TrustedProxies", err)
	s.resolver, err = cidr.NewResolver(trusted, a.Header)
	s.wrap("Address.Header", err)
}

func (s *settings) readCookie(c *Config) {
	given := cookie.Settings(c.Cookie)
	given.Name = cmp.Or(given.Name, defaultCookieName(s.application))
	var err error
	if s.jar, err = cookie.NewJar(given); err != nil {
		s.faults = append(s.faults, fmt.Errorf("reseal: Config.Cookie.%w", err))
		return
	}
	s.logins.Scope = s.jar.Scope()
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

func (s *settings) readSharing(c *Config) {
	n := &s.node
	n.Stores = slices.Clone(c.Sharing.Stores)
	s.when(slices.Contains(n.Stores, nil), "Sharing.Stores", "holds a nil; remove it")
	s.when(len(n.Stores) > maxStores, "Sharing.Stores", "has more than 8 back ends; remove some")
	if db := c.Storage.Store; db != nil && !slices.ContainsFunc(n.Stores, func(s store.Revocations) bool { return same(s, db) }) {
		n.Stores = append(n.Stores, db) // a stored session must not outlive its logout
	}
	n.MaxStaleness = s.duration("Sharing.MaxStaleness", c.Sharing.MaxStaleness, 0)
	s.when(n.MaxStaleness > 0 && n.MaxStaleness < 2000, "Sharing.MaxStaleness", "is shorter than a back end takes to report; give 2 seconds or more")
	s.when(n.MaxStaleness > 0 && len(n.Stores) == 0, "Sharing.MaxStaleness", "has no effect without a back end; add one to Sharing.Stores")
	n.Timeout = duration(s.duration("Sharing.Timeout", c.Sharing.Timeout, 3*time.Second))
	n.StartTimeout = duration(s.duration("Sharing.StartTimeout", c.Sharing.StartTimeout, time.Minute))
}

// same is == without its panic for a type that cannot be compared.
func same(a, b store.Revocations) bool { return a != nil && reflect.ValueOf(a).Comparable() && a == b }

func (s *settings) readStorage(c *Config) {
	l, db, st, q := &s.logins, &s.database, c.Storage, c.Storage.Queue
	l.Stored, l.WriteBehind = st.Store != nil, st.WriteBehind
	s.when(!l.Stored && (st.Reread != 0 || st.Preload || st.WriteBehind), "Storage.Store", "is missing; give a database, or remove the other Storage settings")
	*db = persist.Config{
		Store:       st.Store,
		Timeout:     s.node.Timeout,
		QueueSize:   s.count("Storage.Queue.Size", q.Size, 10_000, 10_000_000),
		Workers:     s.count("Storage.Queue.Workers", q.Workers, 2, 256),
		Retries:     s.count("Storage.Queue.Retries", q.Retries, 30, 10_000),
		Delay:       duration(s.duration("Storage.Queue.Delay", q.Delay, 0)),
		RetryPeriod: duration(s.duration("Storage.Queue.RetryPeriod", q.RetryPeriod, 2*time.Second)),
	}
	for _, shared := range s.node.Stores {
		if sessions, ok := shared.(store.Sessions); ok && db.Store == nil && l.Indexed {
			db.Store = sessions
		}
	}
	s.when(db.Store == nil && q != Queue{}, "Storage.Queue", "has no effect without a database; give Storage.Store, or remove it")
	l.StoreLag = (db.Delay + db.Timeout).Milliseconds() + int64(db.Retries)*(db.RetryPeriod+db.Timeout).Milliseconds() + l.Skew

	switch {
	case st.Reread == Always || st.Reread == 0 && !l.Recovery:
		s.reread = 0
	case st.Reread == Off || st.Reread == 0:
		s.reread = maxDuration.Milliseconds()
	default:
		s.reread = s.duration("Storage.Reread", st.Reread, 0)
	}
}

func (s *settings) readLifecycle(c *Config) {
	l := &s.logins
	l.RememberLifetime = s.duration("Remember.Lifetime", c.Remember.Lifetime, 0)
	l.RememberIdle = s.durationOrOff("Remember.IdleTimeout", c.Remember.IdleTimeout, 7*24*time.Hour)
	s.when(l.RememberLifetime == 0 && c.Remember.IdleTimeout != 0, "Remember.Lifetime", "is missing; give it, or remove Remember.IdleTimeout")
	s.when(l.RememberLifetime > 0 && l.RememberLifetime < l.Lifetime, "Remember.Lifetime", "is shorter than Lifetime; lengthen it")

	l.LockAfter = s.duration("LockAfter", c.LockAfter, 0)
	longest := lifecycle.Shorter(l.Lifetime, l.Idle)
	if l.RememberLifetime > 0 {
		longest = max(longest, lifecycle.Shorter(l.RememberLifetime, l.RememberIdle))
	}
	s.when(l.LockAfter > 0 && l.LockAfter >= longest,
		"LockAfter", "is not shorter than IdleTimeout and Lifetime, so no session would live to be locked; shorten it")
	l.StepUpGrace = s.durationOrOff("StepUpGrace", c.StepUpGrace, 10*time.Second)
	s.when(l.StepUpGrace > 60_000, "StepUpGrace", "keeps a replaced ID working for over a minute; shorten it")

	s.count("Limit.Sessions", c.Limit.Sessions, 0, node.MaxRows/10)
	s.when(c.Limit.EndOldest && c.Limit.Sessions == 0, "Limit.Sessions", "is missing; give it, or remove Limit.EndOldest")
	s.when(c.Limit.Sessions > 0 && c.Index.Disabled, "Limit", "counts sessions in the index; remove Index.Disabled")
	s.when(c.Limit.Sessions > 0 && c.Index.MaxPerSubject > 0, "Index.MaxPerSubject", "would hide sessions from Limit; remove it")
}

func (s *settings) readAnonymous(c *Config) {
	l, v := &s.logins, &s.visitors
	*v = *l
	v.Anonymous, v.Indexed, v.IndexedAttributes, v.Stored = true, false, nil, c.Anonymous.Stored
	v.Refresh, v.LockAfter, v.RememberLifetime, v.Allowance = 0, 0, 0, 0
	lifetime, idle := min(15*time.Minute, duration(max(l.Lifetime, 1))), duration(lifecycle.Shorter(5*60_000, l.Idle))
	if c.Anonymous.Remember {
		lifetime, idle = 30*24*time.Hour, 0
	}
	v.Lifetime, v.Idle = s.duration("Anonymous.Lifetime", c.Anonymous.Lifetime, lifetime), s.durationOrOff("Anonymous.IdleTimeout", c.Anonymous.IdleTimeout, idle)
	if v.AnyAddress = v.AnyAddress || c.Anonymous.AnyAddress; c.Anonymous.Remember {
		v.RememberLifetime, v.RememberIdle = v.Lifetime, v.Idle
	}
	s.visitorsCached = s.count("Anonymous.CacheSize", c.Anonymous.CacheSize, 10_000, maxCacheSize)
	s.visitorsBytes = s.bytes("Anonymous.CacheBytes", c.Anonymous.CacheBytes, 32<<20, s.visitorsCached)
	s.when(c.Anonymous.Lifetime > duration(l.LongestLifetime()) && !c.Anonymous.Remember,
		"Anonymous.Lifetime", "is longer than that of a session that is logged in; shorten it, or set Anonymous.Remember")
	s.when(v.Stored && !l.Stored, "Anonymous.Stored", "needs a database; give Storage.Store")
}

func setOf(list []string) map[string]bool {
	set := make(map[string]bool, len(list))
	for _, item := range list {
		set[item] = true
	}
	return set
}

func duration(ms int64) time.Duration { return time.Duration(ms) * time.Millisecond }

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

// bytes gives a cache that is larger than usual a larger default.
func (f *faults) bytes(field string, n, fallback, sessions int) int {
	const least, typical = 1 << 20, 2560
	f.when(n != 0 && n < least, field, fmt.Sprintf("is %d; give %d bytes or more, or 0 for the default", n, least))
	return cmp.Or(n, max(fallback, min(sessions, math.MaxInt/typical)*typical))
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
