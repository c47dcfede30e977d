package simulation

import (
	"cmp"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/store"
)

const (
	raceLifetime = 8 * time.Hour
	raceIdle     = time.Hour
	raceGrace    = 10 * time.Second // the default StepUpGrace
	loweredIdle  = 50 * time.Minute
	roomy        = 1000 // a cache of this size evicts nothing

	loginCookie     = cookiePrefix + "reseal"
	anonymousCookie = loginCookie + ".pre"
	foreignCookie   = "legacy"
	channelHeader   = "Channel"
)

// A backEnd is what the nodes share.
type backEnd string

const (
	nothing     backEnd = "nothing"
	recordsOnly backEnd = "records"
	listing     backEnd = "a list of sessions"
	storage     backEnd = "storage"
	writeBehind backEnd = "write-behind"
)

// A setup is a race's configuration.
type setup struct {
	backEnd                                 backEnd
	noRecovery, rereads, storesAnonymous    bool
	outages                                 bool
	endOldest, channel, bridge, events      bool
	nodes, users, limit, cacheSize, workers int
	skew                                    time.Duration
}

func drawSetup(d dice) setup {
	s := setup{
		backEnd: pick(d, nothing, recordsOnly, recordsOnly, listing, storage, storage, writeBehind, writeBehind),
		nodes:   pick(d, 2, 3, 3), users: pick(d, 1, 1, 2), cacheSize: pick(d, 1, roomy, roomy),
		limit: pick(d, 0, 0, 1, 1, 2), workers: pick(d, 1, 2), skew: pick(d, 0, 2*time.Second),
	}
	s.endOldest = s.limit > 0 && d.percent(30)
	if s.stores() {
		s.noRecovery, s.storesAnonymous = d.percent(20), d.percent(50)
		s.rereads = s.noRecovery || d.percent(30)
		s.storesAnonymous = s.storesAnonymous || s.noRecovery
	}
	s.channel, s.events = d.percent(25), d.percent(15)
	s.bridge = !s.channel && !s.noRecovery && d.percent(40)
	s.outages = s.stores() && d.percent(30)
	return s
}

func (s setup) stores() bool      { return s.backEnd == storage || s.backEnd == writeBehind }
func (s setup) hasDatabase() bool { return s.stores() || s.backEnd == listing }

func (s setup) config(db *gatedStore) reseal.Config {
	c := reseal.Config{
		DisableRecovery: s.noRecovery,
		Lifetime:        raceLifetime,
		IdleTimeout:     raceIdle,
		ClockSkew:       cmp.Or(s.skew, reseal.Off),
		CacheSize:       s.cacheSize,
		Anonymous:       reseal.Anonymous{Lifetime: raceLifetime, IdleTimeout: raceIdle, CacheSize: s.cacheSize, Stored: s.storesAnonymous},
		Limit:           reseal.Limit{Sessions: s.limit, EndOldest: s.endOldest},
		Logger:          slog.New(slog.DiscardHandler),
	}
	if !s.noRecovery {
		c.PersistedAttributes = persisted
	}
	switch s.backEnd {
	case recordsOnly:
		c.Sharing.Stores = []store.Revocations{db.gatedLink}
	case listing:
		c.Sharing.Stores = []store.Revocations{db}
	case storage, writeBehind:
		c.Storage = reseal.Storage{Store: db, WriteBehind: s.backEnd == writeBehind}
	}
	if s.hasDatabase() {
		// With a delay, the queue moves only when the race lets the bubble's clock run.
		c.Storage.Queue = reseal.Queue{Delay: time.Millisecond, Workers: s.workers}
	}
	if s.rereads {
		c.Storage.Reread = reseal.Always
	}
	if s.channel {
		c.Channel = func(r *http.Request) []byte { return []byte(r.Header.Get(channelHeader)) }
	}
	if s.bridge {
		c.Bridge = legacy{}
	}
	return c
}

// legacy is a system that Reseal replaces. Its cookie is a subject and a time of login.
type legacy struct{}

func (legacy) Find(r *http.Request) string {
	if c, err := r.Cookie(foreignCookie); err == nil {
		return c.Value
	}
	return ""
}

func (l legacy) Open(r *http.Request) (reseal.Foreign, error) {
	subject, text, _ := strings.Cut(l.Find(r), "@")
	at, err := strconv.ParseInt(text, 10, 64)
	created := epoch.Add(instant(at))
	return reseal.Foreign{Identity: reseal.Identity{Subject: subject, NotOnOrAfter: created.Add(raceLifetime)}, Created: created}, err
}

func (legacy) Export(reseal.Foreign) (string, []*http.Cookie, error) { return "", nil, nil }

func (l legacy) Clear(r *http.Request) []*http.Cookie {
	if l.Find(r) == "" {
		return nil
	}
	return []*http.Cookie{{Name: foreignCookie, MaxAge: -1}}
}
