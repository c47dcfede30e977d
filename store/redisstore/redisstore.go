package redisstore

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/reseal-go/reseal/store"
)

// Options are a store's settings. The zero value gives the defaults.
type Options struct {
	// Prefix names the keys: up to 100 letters, digits and characters of "_.:-".
	// Nodes share what they store under one prefix. The default is "reseal".
	Prefix string

	// Tolerance is how long records and rows stay after they expire. Keep it
	// above the difference between the nodes' clocks. The default is 5 minutes.
	Tolerance time.Duration

	// Timeout limits the wait for each command, with the client's retries. The
	// default is 5 seconds.
	Timeout time.Duration

	// Now is the node's clock, for deleting what has expired. The default is
	// [time.Now].
	Now func() time.Time
}

// A Store is one node's handle on Redis. It is safe for concurrent use, and
// needs no closing.
type Store struct {
	client    redis.UniversalClient
	opts      Options
	keys      []string // in the order of lua/prelude.lua
	logAge    time.Duration
	witnesses witnesses
}

var _ store.Sessions = (*Store)(nil)

// Indexes into Store.keys.
const (
	formatKey = iota
	recordsKey
	logKey
	rowsKey
	expiriesKey
	subjectsKey
)

var validPrefix = regexp.MustCompile(`^[\w.:-]{1,100}$`)

// New returns a store that uses client, which stays yours to close. It does not
// contact the server: one that cannot be reached fails the first call.
func New(client redis.UniversalClient, opts Options) (*Store, error) {
	switch client.(type) {
	case nil:
		return nil, errors.New("redisstore: the client is nil")
	case *redis.Ring:
		return nil, errors.New("redisstore: a Ring moves keys between servers; use a single server, Sentinel or Cluster")
	}
	opts.Prefix = cmp.Or(opts.Prefix, "reseal")
	opts.Tolerance = cmp.Or(opts.Tolerance, 5*time.Minute)
	opts.Timeout = cmp.Or(opts.Timeout, 5*time.Second)
	if opts.Now == nil {
		opts.Now = time.Now
	}
	switch {
	case !validPrefix.MatchString(opts.Prefix):
		return nil, fmt.Errorf(`redisstore: Prefix %q must be up to 100 letters, digits and characters of "_.:-"`, opts.Prefix)
	case opts.Tolerance < 0:
		return nil, fmt.Errorf("redisstore: Tolerance %v must not be negative", opts.Tolerance)
	case opts.Timeout < 0:
		return nil, fmt.Errorf("redisstore: Timeout %v must not be negative", opts.Timeout)
	}
	s := &Store{client: client, opts: opts, logAge: 5 * time.Minute}
	for _, name := range []string{"format", "records", "log", "rows", "expiries", "subjects"} {
		s.keys = append(s.keys, "{"+opts.Prefix+"}:"+name)
	}
	return s, nil
}

// horizon is the expiry up to which this node would delete.
func (s *Store) horizon() int64 { return s.opts.Now().Add(-s.opts.Tolerance).UnixMilli() }
