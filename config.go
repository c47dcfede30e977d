package reseal

import (
	"log/slog"
	"math"
	"net/http"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

// Off turns off a duration whose zero value means the default.
const Off time.Duration = math.MinInt64

// Config sets up a [Manager]. Only Keys is required. All nodes of an
// application should have the same Config.
type Config struct {
	// Keys is the ring that all nodes share. The Manager does not close it.
	Keys *keys.Ring

	// Application keeps apart applications that share a ring: no session of
	// one is good in another. The default is "default".
	Application string

	// PersistedAttributes names the attributes that are sealed into the
	// recovery cookie; "*" means all. The others leave the node only for
	// [Storage]. By default none is persisted, and a warning says so; an empty list
	// that is not nil does the same in silence.
	PersistedAttributes []string

	// DisableRecovery writes no recovery cookie, so that a session exists only
	// where it is cached or stored. It rules out PersistedAttributes and Bridge.
	DisableRecovery bool

	// Lifetime is how long a session lasts from login, however much it is
	// used. The default is 8 hours.
	Lifetime time.Duration

	// IdleTimeout ends a session that goes unused for this long. The default
	// is 1 hour. It can be [Off].
	IdleTimeout time.Duration

	// Passive reports whether a request is not a use of its session, as a page's
	// polling is not. Such a request is served as any other, but does not delay the idle
	// timeout or a lock, even if it writes. [Session.Touch] is the opposite.
	Passive func(*http.Request) bool

	// RefreshInterval is how often use is noted in the activity cookie, and so
	// how much too early a node may find a session idle. The default is a
	// minute, or a tenth of the idle timeout if that is less. The most is half
	// of IdleTimeout.
	RefreshInterval time.Duration

	// ClockSkew is how far the nodes' clocks may differ. The default is 30
	// seconds. It can be [Off].
	ClockSkew time.Duration

	// UnreliableNetworks lists networks, in CIDR notation, within each of which
	// a client may change its address.
	UnreliableNetworks []string

	// TrustedProxies lists the networks of the proxies whose forwarding header
	// is believed. The entry "unix" stands for peers on a Unix socket. Set it
	// behind any proxy, or every client has the proxy's address.
	TrustedProxies []string

	Address Address
	Cookie  Cookie
	Index   Index
	Sharing Sharing
	Storage Storage

	Anonymous Anonymous
	Remember  Remember
	Limit     Limit
	Device    Device

	// LockAfter locks a session that goes unused for this long, as
	// [Session.Lock] does. The default is never.
	LockAfter time.Duration

	// StepUpGrace is how long the ID from before [Session.StepUp] still reads,
	// for the requests in flight, and how long the cookies from before a binding to a
	// [Device] still work. The default is 10 seconds, and the most is a
	// minute. It can be [Off].
	StepUpGrace time.Duration

	// Channel binds each session to a value that it derives from the request,
	// such as [ClientCertificate]. A request with another value, or an empty one,
	// is refused with [ErrChannel]. Turning it on or off refuses the sessions
	// that exist. It runs on every request that has a session.
	Channel func(*http.Request) []byte

	// Bridge lets in the sessions of another system. It rules out Channel.
	Bridge Bridge

	// CacheSize is the most sessions that the node keeps. The default is 100,000.
	CacheSize int

	// CacheBytes is the most memory that they take, from 1 MiB. The default is
	// 256 MiB, or 2,560 bytes for each of CacheSize if that is more. In a full
	// cache, a subject who holds over 1% of it gives way before the others.
	CacheBytes int

	// CacheAllowance keeps a session that has timed out findable for this much
	// longer, by [Manager.Sessions] and [Manager.Peek], so that it can still
	// take part in a single logout. It is never accepted. The default is 0.
	CacheAllowance time.Duration

	// MaxRevocations is the number of revocation records at which logins and
	// renewals fail with [ErrTooManyRevocations]. From half of it, each subject
	// has a share of up to 64. Logout always works. The default is 2,000,000.
	MaxRevocations int

	// Unauthorized answers the requests that [Manager.Require] refuses. The
	// default is a plain 401, or 503 for [ErrUnavailable].
	Unauthorized func(w http.ResponseWriter, r *http.Request, err error)

	// OnEvent hears what happens to sessions; see [Event].
	OnEvent func(Event)

	// Now is the clock, which must be safe for concurrent use. The default is
	// [time.Now].
	Now func() time.Time

	// Logger gets warnings, and a sample of the refusals. The default is
	// [slog.Default].
	Logger *slog.Logger
}

// Address configures the check of the client's address. A session binds one
// IPv4 and one IPv6 address, and is refused from any other. The login binds one
// family, and the first request over the other binds that.
type Address struct {
	// Disabled accepts a session from any address.
	Disabled bool

	// Strict refuses the family that was not used at login. By default the
	// first use from it binds that address too.
	Strict bool

	// IPv6Prefix compares only this many leading bits of IPv6 addresses; 64
	// suits privacy addresses. The default is all 128.
	IPv6Prefix int

	// Header is where trusted proxies put the client's address:
	// "X-Forwarded-For" (the default), "Forwarded", or a header with a single
	// value, such as "X-Real-IP" or "CloudFront-Viewer-Address". The proxies
	// must set or append to it on every request, or clients can pick an address.
	Header string
}

// Cookie configures the cookies. They are always HttpOnly.
type Cookie struct {
	// Name starts the name of every cookie. It gets the prefix "__Host-", or
	// "__Secure-" if Domain or Path rules that out. The default is "reseal",
	// or "reseal-" and the Application if that is set.
	Name string

	// Domain shares the cookies with a domain's other hosts. By default only
	// the host that set them gets them.
	Domain string

	// Path limits the cookies to a path. The default is "/".
	Path string

	// SameSite is [http.SameSiteLaxMode] by default.
	SameSite http.SameSite

	// Partitioned keeps the cookies apart for each site that embeds yours.
	Partitioned bool

	// PlainHTTP drops Secure and the prefix, for a site without TLS. Anyone on
	// the network can then take a session.
	PlainHTTP bool

	// Budget is the most bytes that the cookies may add to a request, from
	// 1,000 to 30,000. The default is 7,000.
	Budget int

	// ProxyBuffer is the most bytes of response headers that the proxy in front
	// takes. Reseal leaves out a backup cookie that would pass it, in a response to
	// a forwarded request. The default and the least is nginx's, 4,096.
	ProxyBuffer int
}

// Index configures the reverse index, from which [Manager.Sessions] lists a
// subject's sessions. Logout by subject does not depend on it.
type Index struct {
	// Disabled lists no session.
	Disabled bool

	// MaxPerSubject lists only this many of a subject's sessions: those that
	// reached the node last. The default is no limit but CacheSize.
	MaxPerSubject int

	// Exclude names subjects, of any issuer, whose sessions are not listed.
	Exclude []string

	// Label describes the device of a login, for [Session.Label]. Give it
	// (*http.Request).UserAgent, say. Its first 200 bytes go into the cookie. It must
	// not call the Manager.
	Label func(*http.Request) string

	// Attributes names up to 8 attributes, such as a tenant, for
	// [Manager.SessionsByAttribute] and [Manager.LogoutByAttribute]. Set it on
	// every node. A value that is not persisted adds its hash, of about 35 bytes,
	// to the cookie, and so does one that a session has dropped.
	Attributes []string
}

// Anonymous configures the sessions from before login; see [Manager.StartAnonymous].
type Anonymous struct {
	// Lifetime is 15 minutes by default, or [Config.Lifetime] if that is less.
	Lifetime time.Duration

	// IdleTimeout is 5 minutes by default, or [Config.IdleTimeout] if that is
	// less. It can be [Off].
	IdleTimeout time.Duration

	// Remember makes them outlast the browser, as a guest's cart should. Lifetime is then
	// 30 days by default, and IdleTimeout is off. Records of logouts by subject are kept that long.
	Remember bool

	// AnyAddress spares them the address check, so that a guest can change networks.
	// Leave it off if they hold a login that is half done.
	AnyAddress bool

	// CacheSize is the most anonymous sessions that a node keeps. They do not
	// count against [Config.CacheSize]. The default is 10,000.
	CacheSize int

	// CacheBytes is to them what [Config.CacheBytes] is to logins. The default is 32 MiB.
	CacheBytes int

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

// Sharing makes a logout hold on every node, and across restarts. Each node
// keeps all revocation records in memory, so checking them needs no I/O.
type Sharing struct {
	// Stores are the back ends, such as gossip together with a local SQLite
	// file. The first that is a [store.Sessions] also lists the sessions of all
	// nodes that use that database, for [Manager.Sessions] and [Limit], unless the
	// [Index] is disabled. The Manager does not close them.
	Stores []store.Revocations

	// MaxStaleness refuses every session with [ErrUnavailable] while a back end
	// has been out of step for longer than this, which must be 2 seconds or
	// more. By default sessions are served, with a warning.
	MaxStaleness time.Duration

	// Timeout bounds each call to a back end, that of [Storage] too. The default
	// is 3 seconds.
	Timeout time.Duration

	// StartTimeout is how long [New] waits for the records. The default is a minute.
	StartTimeout time.Duration
}

// Always is the [Storage.Reread] that reads the store on every request.
const Always = Off + 1

// Storage keeps whole sessions in a database, sealed and under a hash of their
// ID. Attributes that are not persisted then reach every node, and a session too
// large for its cookies works too. While the store is down, a node falls back
// to the recovery cookie. With [Config.DisableRecovery] this is a classic
// server-side session.
type Storage struct {
	// Store is the database. It shares logouts as well, as if it were among
	// [Sharing.Stores]. The Manager does not close it.
	Store store.Sessions

	// Reread is how long a node trusts its cached copy: a duration, [Always],
	// or [Off] for as long as it has it. The default is Off, since the recovery
	// cookie tells of every write; without recovery it is Always.
	Reread time.Duration

	// Preload fills the cache from the store in the background, at start.
	Preload bool

	// WriteBehind lets Login and Set return once their write is queued. Until it
	// is stored, other nodes lack the attributes that are not persisted. A write
	// without which they could not serve the session at all still waits.
	WriteBehind bool

	Queue Queue
}

// Queue configures the queue of writes to a database. It carries the times of
// last use and the ends of sessions, and with [Storage.WriteBehind] all writes.
type Queue struct {
	// Size is the most sessions that wait. A write to a full queue waits for room,
	// and fails after [Sharing.Timeout]. The default is 10,000.
	Size int

	// Delay is how long a write waits for others of its session to merge with.
	// The default is 0.
	Delay time.Duration

	// Workers is how many batches are written at once. The default is 2.
	Workers int

	// Retries is how often a failed write is tried again, RetryPeriod apart,
	// before it is logged and given up. The defaults are 30 and 2 seconds.
	Retries     int
	RetryPeriod time.Duration
}

// ClientCertificate is the [Config.Channel] that binds a session to the TLS
// client certificate of its login. It needs a node that ends TLS itself.
func ClientCertificate(r *http.Request) []byte {
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return nil
	}
	return r.TLS.PeerCertificates[0].Raw
}
