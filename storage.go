package reseal

import (
	"time"

	"github.com/reseal-go/reseal/internal/sessiondb"
	"github.com/reseal-go/reseal/store"
)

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
	// is stored, other nodes lack the attributes that are not persisted, and
	// setting one of those or renewing there replaces them. A write without which
	// other nodes could not serve the session at all still waits.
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

type storageSettings struct {
	database sessiondb.Config // its Store is nil without a database
	// whole is false if the database only lists the sessions.
	whole, writeBehind bool
	reread             int64 // 0 for always
	// lag is how long after a write another node may still be trying to store it.
	lag int64
}

func (s *settings) readStorage(c Config, f *faults) {
	st, q := c.Storage, c.Storage.Queue
	s.whole, s.writeBehind = st.Store != nil, st.WriteBehind
	f.when(!s.whole && (st.Reread != 0 || st.Preload || st.WriteBehind), "Storage.Store", "is missing; give a database, or remove the other Storage settings")
	s.database = sessiondb.Config{
		Store:       st.Store,
		Timeout:     s.timeout,
		QueueSize:   f.count("Storage.Queue.Size", q.Size, 10_000, 10_000_000),
		Workers:     f.count("Storage.Queue.Workers", q.Workers, 2, 256),
		Retries:     f.count("Storage.Queue.Retries", q.Retries, 30, 10_000),
		Delay:       duration(f.duration("Storage.Queue.Delay", q.Delay, 0)),
		RetryPeriod: duration(f.duration("Storage.Queue.RetryPeriod", q.RetryPeriod, 2*time.Second)),
	}
	for _, shared := range s.stores {
		if db, ok := shared.(store.Sessions); ok && s.database.Store == nil && !c.Index.Disabled {
			s.database.Store = db
		}
	}
	f.when(s.database.Store == nil && q != Queue{}, "Storage.Queue", "has no effect without a database; give Storage.Store, or remove it")
	s.lag = (s.database.Delay + s.timeout).Milliseconds() + int64(s.database.Retries)*(s.database.RetryPeriod+s.timeout).Milliseconds() + s.given.Skew

	switch {
	case st.Reread == Always || st.Reread == 0 && !s.recovery:
		s.reread = 0
	case st.Reread == Off || st.Reread == 0:
		s.reread = maxDuration.Milliseconds()
	default:
		s.reread = f.duration("Storage.Reread", st.Reread, 0)
	}
}

// portable reports whether a session can exist outside this node's cache.
func (s *settings) portable() bool { return s.recovery || s.whole }
