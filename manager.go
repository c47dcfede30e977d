package reseal

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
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
	"github.com/reseal-go/reseal/internal/core/subkeys"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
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
	devices    *boundSessions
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
	cookies   *cookie.Codec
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
	m.mistakes = newMistakes(&c, m.logger)
	if m.clock == nil {
		m.clock = time.Now
	}
	s.node.Ring, s.node.Now, s.node.Log = c.Keys, m.now, ratelog.New(m.logger, m.clock)
	s.node.Revoked = revocation.NewSet(s.application, duration(max(s.logins.LongestLifetime(), s.visitors.Lifetime)), duration(s.logins.Skew))
	if c.OnEvent != nil {
		s.node.OnEvent = func(e node.Event) { c.OnEvent(publicEvent(m, e)) }
	}
	m.node, err = node.New(s.node)
	if err != nil {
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
	s.database.Log = m.node.Log
	if s.database.Store != nil {
		db = persist.Open(s.database)
	}
	addressKeys := macKeys(c.Keys, s.application, "reseal address")
	newRules := func(settings lifecycle.Settings) *lifecycle.Rules {
		settings.MAC = func(key keys.ID, message []byte) [32]byte {
			subkey, _ := addressKeys.Get(key) // Without the key, the session is refused anyway.
			return macOf(subkey, message)
		}
		return &lifecycle.Rules{Settings: settings}
	}
	newRealm := func(table *node.Table, jar, neighbour, twin *cookie.Jar) *realm {
		r := &realm{Table: table, m: m, committer: table, cookies: cookie.NewCodec(cookie.Config{
			Ring: c.Keys, Application: s.application, Rules: table.Rules, Log: m.node.Log, Jar: jar, Neighbour: neighbour, Twin: twin,
			Spares: !table.Rules.Stored || table.Rules.WriteBehind, // Otherwise the row serves.
		})}
		r.detached.realm = r
		return r
	}

	rules := newRules(s.logins)
	m.logins = newRealm(m.node.NewTable(node.TableConfig{
		Rules: rules, Store: m.newStore(c, s, db, rules), Quota: m.node.Shares(rules),
		CacheSize: s.cacheSize, CacheBytes: s.cacheBytes, MaxPerSubject: c.Index.MaxPerSubject, Preload: c.Storage.Preload,
	}), s.jar, nil, nil)
	if c.Limit.Sessions > 0 {
		m.logins.committer = &node.Limit{Table: m.logins.Table, Sessions: c.Limit.Sessions, EndOldest: c.Limit.EndOldest}
	}

	rules = newRules(s.visitors)
	visitors := m.node.NewTable(node.TableConfig{
		Rules: rules, Store: m.newStore(c, s, db, rules), Quota: m.node.SpareRoom(), CacheSize: s.visitorsCached, CacheBytes: s.visitorsBytes,
	})
	visitorsJar, standInsJar := s.jar.Sibling(cookie.AnonymousSuffix), s.jar.Sibling(cookie.StandInSuffix)
	m.visitors = newRealm(visitors, visitorsJar, s.jar, standInsJar)
	m.standIns = newRealm(visitors, standInsJar, s.jar, visitorsJar)

	m.leases = &lease.Runner{
		Shared: lease.Among(s.node.Stores), Scope: m.node.Revoked.Everyone(), Sealer: m.Sealer(lease.Purpose), Timeout: s.node.Timeout, Log: m.node.Log,
	}
	m.devices = newBoundSessions(m, c.Device.Protocol, s.device)
	m.companions = []companion{anonymousSessions{m}, m.devices}
	if c.Bridge != nil {
		m.companions = append(m.companions, newForeignSessions(c.Bridge, c.Keys, s.application))
	}
}

// newStore chooses what a database, which may be nil, keeps of one kind of session.
func (m *Manager) newStore(c *Config, s *settings, db *persist.DB, rules *lifecycle.Rules) persist.Store {
	if db == nil || !rules.Stored && !rules.Indexed {
		return persist.None{}
	}
	listing := &persist.Listing{
		Rows:    persist.Rows{DB: db, Codec: recovery.NewStoreCodec(c.Keys, s.application), Rules: rules, Now: m.now},
		Counted: rules.Indexed && c.Limit.Sessions > 0,
	}
	var store persist.Store = listing
	if rules.Stored {
		store = &persist.Whole{Listing: *listing, Reread: s.reread}
	}
	if rules.Indexed && len(rules.IndexedAttributes) > 0 {
		store = persist.Tagged{Store: store, Rows: listing}
	}
	return store
}

func macKeys(ring *keys.Ring, application, purpose string) *subkeys.Table[[32]byte] {
	return subkeys.New(ring, "hmac-sha256", application, purpose, func(subkey [32]byte) [32]byte { return subkey })
}

func macOf(subkey [32]byte, message []byte) [32]byte {
	mac := hmac.New(sha256.New, subkey[:])
	mac.Write(message)
	return [32]byte(mac.Sum(nil))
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
