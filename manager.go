package reseal

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lease"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/sealer"
)

// A Manager keeps one application's sessions on one node. It is safe for
// concurrent use.
type Manager struct {
	node *node.Node

	// Anonymous sessions have a cache, limits and cookies of their own. So they
	// cannot pass for a login, evict one, or overwrite the cookies of one that
	// this node happens to refuse.
	logins, visitors *realm
	// standIns are anonymous sessions under other names; see [anonymousSessions.visit].
	standIns   *realm
	companions []companion
	devices    *boundSessions // nil unless Config.Device is on
	leases     *lease.Runner

	application  string
	resolver     *cidr.Resolver
	channel      func(*http.Request) []byte
	unauthorized func(http.ResponseWriter, *http.Request, error)
	clock        func() time.Time

	passive func(*http.Request) bool
	label   func(*http.Request) string

	logger   *slog.Logger
	mistakes *mistakes
	close    func() error
}

// A realm is one kind of session: logins, or anonymous ones.
type realm struct {
	*node.Table
	m         *Manager
	committer node.Committer
	cookies   cookie.Codec
	detached  visit // of the sessions that belong to no request
}

// New checks c and starts a Manager. The error names each wrong field and its
// fix. With a back end, New returns once the node has its revocation records.
// Call [Manager.Close] when done.
func New(c Config) (*Manager, error) {
	if _, err := chacha20poly1305.NewX(make([]byte, chacha20poly1305.KeySize)); err != nil {
		return nil, fmt.Errorf("reseal: sessions are sealed with XChaCha20-Poly1305, which GODEBUG=fips140=only forbids; use fips140=on: %w", err)
	}
	s, err := newSettings(&c)
	if err != nil {
		return nil, err
	}
	m := &Manager{
		application: s.application, resolver: s.resolver, channel: c.Channel, unauthorized: c.Unauthorized,
		passive: c.Passive, label: c.Index.Label, clock: c.Now, logger: cmp.Or(c.Logger, slog.Default()),
	}
	if m.mistakes = newMistakes(&c, m.logger); m.clock == nil {
		m.clock = time.Now
	}
	s.node.Ring, s.node.Now, s.node.Log = c.Keys, m.now, ratelog.New(m.logger, m.clock)
	s.node.Revoked = revocation.NewSet(s.application, duration(max(s.logins.LongestLifetime(), s.visitors.Lifetime)), duration(s.logins.Skew))
	if c.OnEvent != nil {
		s.node.OnEvent = func(e node.Event) { c.OnEvent(publicEvent(m, e)) }
	}
	if m.node, err = node.New(s.node); err != nil {
		return nil, err
	}
	m.assemble(&c, s)
	m.node.Start()
	m.close = sync.OnceValue(m.node.Close)
	return m, nil
}

// assemble is where each optional feature plugs in. Nothing on a request's path
// asks which of them are on.
func (m *Manager) assemble(c *Config, s *settings) {
	var db *persist.DB
	if s.database.Log = m.node.Log; s.database.Store != nil {
		db = persist.Open(s.database)
	}
	newRealm := func(table node.TableConfig, jar, neighbour *cookie.Jar) *realm {
		rules := table.Rules
		listing := persist.Listing{Rows: persist.Rows{DB: db, Codec: recovery.NewStoreCodec(c.Keys, s.application), Rules: rules, Now: m.now}}
		switch {
		case rules.Stored:
			table.Store = &persist.Whole{Listing: listing, Reread: s.reread, Counted: rules.Indexed && c.Limit.Sessions > 0}
		case rules.Indexed && db != nil:
			table.Store = &listing
		default:
			table.Store = persist.None{}
		}
		if db != nil && rules.Indexed && len(rules.IndexedAttributes) > 0 {
			table.Store = persist.Tagged{Store: table.Store, Rows: &listing.Rows}
		}
		r := &realm{Table: m.node.NewTable(table), m: m, cookies: cookie.Codec{
			Jar: jar, Neighbour: neighbour, Rules: rules,
			Recovery: recovery.NewCodec(c.Keys, s.application), Activity: cookie.NewSigner(c.Keys, s.application),
			Patches: sealer.New(c.Keys, s.application, cookie.PatchPurpose), Devices: cookie.NewDevices(c.Keys, s.application), Log: m.node.Log,
		}}
		r.committer, r.detached.realm = r.Table, r
		return r
	}

	rules := &lifecycle.Rules{Settings: s.logins}
	m.logins = newRealm(node.TableConfig{
		Rules: rules, Quota: m.node.Shares(rules), CacheSize: s.cacheSize, CacheBytes: s.cacheBytes,
		MaxPerSubject: c.Index.MaxPerSubject, Preload: c.Storage.Preload,
	}, s.jar, nil)
	if c.Limit.Sessions > 0 {
		m.logins.committer = &node.Limit{Table: m.logins.Table, Sessions: c.Limit.Sessions, EndOldest: c.Limit.EndOldest}
	}

	m.visitors = newRealm(node.TableConfig{
		Rules: &lifecycle.Rules{Settings: s.visitors}, Quota: m.node.SpareRoom(), CacheSize: s.visitorsCached, CacheBytes: s.visitorsBytes,
	}, s.jar.Sibling(cookie.AnonymousSuffix), s.jar)
	m.standIns = &realm{Table: m.visitors.Table, m: m, committer: m.visitors.Table}
	m.standIns.cookies.StandIn(&m.visitors.cookies, s.jar.Sibling(cookie.StandInSuffix))
	m.leases = &lease.Runner{
		Shared: lease.Among(s.node.Stores), Scope: m.node.Revoked.Everyone(), Sealer: m.Sealer(lease.Purpose), Timeout: s.node.Timeout, Log: m.node.Log,
	}
	m.companions = []companion{anonymousSessions{m}}
	if c.Device.Protocol != nil {
		m.devices = newBoundSessions(m, c.Device.Protocol, s)
		m.companions = append(m.companions, m.devices)
	}
	if c.Bridge != nil {
		m.companions = append(m.companions, newForeignSessions(c.Bridge, c.Keys, s.application))
	}
}

// Now returns the time by [Config.Now].
func (m *Manager) Now() time.Time { return m.clock() }

func (m *Manager) now() int64 { return m.clock().UnixMilli() }

// OwnsCookie reports whether a cookie of that name is one of this Manager's.
func (m *Manager) OwnsCookie(name string) bool {
	return m.logins.cookies.Jar.Owns(name) || m.visitors.cookies.Jar.Owns(name) || m.standIns.cookies.Jar.Owns(name)
}

// Health returns nil if the node has a key to seal with and is in step with its
// back ends, and otherwise what is wrong. It does no I/O. The error matches
// [ErrUnavailable] if the node refuses all sessions under [Sharing.MaxStaleness],
// and [ErrNeverInStep] until it has been in step once.
func (m *Manager) Health() error {
	_, noKey := m.node.Ring.Sealing()
	return errors.Join(noKey, m.node.BackEndTrouble(m.now()))
}

// Close stops the Manager's goroutines, after OnEvent and the back ends have got
// what was queued for them; the error says what a back end did not take. Call
// it after the server has shut down, and before closing the ring and the stores.
func (m *Manager) Close() error { return m.close() }
