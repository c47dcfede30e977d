package reseal

import (
	"net/http"
	"time"

	"github.com/reseal-go/reseal/internal/cookie"
	"github.com/reseal-go/reseal/internal/lifecycle"
)

// Anonymous configures the sessions from before login; see [Manager.StartAnonymous].
type Anonymous struct {
	// Lifetime is 15 minutes by default, or [Config.Lifetime] if that is less.
	Lifetime time.Duration

	// IdleTimeout is 5 minutes by default, or [Config.IdleTimeout] if that is
	// less. It can be [Off].
	IdleTimeout time.Duration

	// CacheSize is the most anonymous sessions that a node keeps. They do not
	// count against [Config.CacheSize]. The default is 10,000.
	CacheSize int

	// Stored keeps them in [Storage] too. Anyone can then make the node write to
	// the database.
	Stored bool
}

// Remember configures logins with [Identity.Remember], whose cookies outlast
// the browser. Records of logouts by subject are kept for the longer lifetime.
type Remember struct {
	// Lifetime turns the feature on, and takes the place of [Config.Lifetime].
	Lifetime time.Duration

	// IdleTimeout takes the place of [Config.IdleTimeout]. The default is 7 days.
	// It can be [Off].
	IdleTimeout time.Duration
}

// Limit bounds the sessions of one subject. It counts those of all nodes if
// there is a database, and otherwise those that this node has cached. Subjects
// in [Index.Exclude] have no limit.
type Limit struct {
	// Sessions is the most that a subject may have, up to 1,000. The default is no limit.
	Sessions int

	// EndOldest makes room for a new login. By default that fails with [ErrTooManySessions].
	EndOldest bool
}

type lifecycleSettings struct {
	grace   int64
	limit   Limit
	channel func(*http.Request) []byte
}

func (s *settings) readLifecycle(c Config, f *faults) {
	s.given.RememberLifetime = f.duration("Remember.Lifetime", c.Remember.Lifetime, 0)
	s.given.RememberIdle = f.durationOrOff("Remember.IdleTimeout", c.Remember.IdleTimeout, 7*24*time.Hour)
	f.when(s.given.RememberLifetime == 0 && c.Remember.IdleTimeout != 0, "Remember.Lifetime", "is missing; give it, or remove Remember.IdleTimeout")
	f.when(s.given.RememberLifetime > 0 && s.given.RememberLifetime < s.given.Lifetime, "Remember.Lifetime", "is shorter than Lifetime; lengthen it")

	s.given.LockAfter = f.duration("LockAfter", c.LockAfter, 0)
	longest := lifecycle.Shorter(s.given.Lifetime, s.given.Idle)
	if s.given.RememberLifetime > 0 {
		longest = max(longest, lifecycle.Shorter(s.given.RememberLifetime, s.given.RememberIdle))
	}
	f.when(s.given.LockAfter > 0 && s.given.LockAfter >= longest,
		"LockAfter", "is not shorter than IdleTimeout and Lifetime, so no session would live to be locked; shorten it")
	s.grace = f.durationOrOff("StepUpGrace", c.StepUpGrace, 10*time.Second)
	f.when(s.grace > 60_000, "StepUpGrace", "keeps a replaced ID working for over a minute; shorten it")

	s.limit, s.channel = c.Limit, c.Channel
	f.count("Limit.Sessions", c.Limit.Sessions, 0, maxRows/10)
	f.when(c.Limit.EndOldest && c.Limit.Sessions == 0, "Limit.Sessions", "is missing; give it, or remove Limit.EndOldest")
	f.when(c.Limit.Sessions > 0 && c.Index.Disabled, "Limit", "counts sessions in the index; remove Index.Disabled")
	f.when(c.Limit.Sessions > 0 && c.Index.MaxPerSubject > 0, "Index.MaxPerSubject", "would hide sessions from Limit; remove it")
}

// anonymousSettings derives the settings of the anonymous sessions.
func (s *settings) anonymousSettings(c Config, f *faults) settings {
	a := *s
	a.lifecycleSettings, a.allowance = lifecycleSettings{channel: s.channel}, 0
	a.given.Anonymous, a.given.Refresh, a.given.LockAfter, a.given.RememberLifetime = true, 0, 0, 0
	a.given.Lifetime = f.duration("Anonymous.Lifetime", c.Anonymous.Lifetime, min(15*time.Minute, duration(max(s.given.Lifetime, 1))))
	a.given.Idle = f.durationOrOff("Anonymous.IdleTimeout", c.Anonymous.IdleTimeout, duration(lifecycle.Shorter(5*60_000, s.given.Idle)))
	a.cacheSize = f.count("Anonymous.CacheSize", c.Anonymous.CacheSize, 10_000, maxCacheSize)
	f.when(c.Anonymous.Lifetime > duration(s.given.LongestLifetime()), "Anonymous.Lifetime", "is longer than that of a session that is logged in; shorten it")
	f.when(c.Anonymous.Stored && !s.whole, "Anonymous.Stored", "needs a database; give Storage.Store")
	a.whole = c.Anonymous.Stored
	if s.jar != nil {
		a.jar = s.jar.Sibling(cookie.AnonymousSuffix)
	}
	return a
}
