package gossip

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	syncTimeout = 15 * time.Second // for each message, which may wait for a scan
	maxScans    = 4                // syncs that are served at once
)

// pull gives f what the node at addr has and f lacks. It returns the state that
// node was in, and how long f's own set took to scan.
func (s *Store) pull(ctx context.Context, addr netip.AddrPort, f *follower) (_ state, scan time.Duration, err error) {
	c, err := s.dial(ctx, addr, purposeSync)
	if err != nil {
		return 0, 0, err
	}
	defer c.release()
	defer c.closeWith(f.following)()
	c.timeout = syncTimeout

	ask := message{kind: kindAsk, number: rand.Uint64(), time: s.config.now().UnixMilli()}
	if err := c.send(ask); err != nil {
		return 0, 0, err
	}
	theirs, err := c.expect(kindAsk)
	if err != nil {
		return 0, 0, err
	}
	start := time.Now()
	d := newDigest(f.replica.All(), ask.number, max(ask.time, theirs.time))
	scan = time.Since(start)

	for err = c.send(message{kind: kindSums, sums: []uint64{d.total}}); err == nil; {
		var m message
		if m, err = c.receive(); err != nil {
			break
		}
		switch m.kind {
		case kindDiffer:
			err = c.send(message{kind: kindSums, sums: d.sums[:]})
		case kindRecords:
			f.replica.Add(m.records)
		case kindDone:
			return m.state, scan, nil
		default:
			err = errMalformed
		}
	}
	return 0, 0, err
}

// serveSync is the other side of pull.
func (s *Store) serveSync(c *conn) error {
	f := s.borrowFollower()
	if f == nil {
		return nil
	}
	defer f.users.Done()
	defer c.closeWith(f.following)()
	c.timeout = syncTimeout
	ask, err := c.expect(kindAsk)
	if err != nil {
		return err
	}
	select {
	case s.scans <- struct{}{}:
		defer func() { <-s.scans }()
	case <-f.following.Done():
		return nil
	case <-time.After(syncTimeout):
		return nil
	}

	done := message{kind: kindDone, state: s.currentState()}
	now := s.config.now().UnixMilli()
	if err := c.send(message{kind: kindAsk, time: now}); err != nil {
		return err
	}
	d := newDigest(f.replica.All(), ask.number, max(ask.time, now))
	total, err := expectSums(c, 1)
	if err != nil {
		return err
	}
	sums := d.sums[:]
	if total[0] != d.total {
		if err := c.send(message{kind: kindDiffer}); err != nil {
			return err
		}
		if sums, err = expectSums(c, buckets); err != nil {
			return err
		}
	}
	if total[0] != d.total || d.lastOmitted > ask.time {
		if err := sendRecords(c, f.replica, func(r revocation.Record) bool { return d.lacks(sums, ask.time, r) }); err != nil {
			return err
		}
	}
	return c.send(done)
}

func expectSums(c *conn, n int) ([]uint64, error) {
	m, err := c.expect(kindSums)
	if err == nil && len(m.sums) != n {
		return nil, errMalformed
	}
	return m.sums, err
}

// sendRecords holds one batch at a time, and TCP paces it.
func sendRecords(c *conn, replica store.Replica, wanted func(revocation.Record) bool) error {
	m := message{kind: kindRecords, records: make([]revocation.Record, 0, store.MaxBatch)}
	for r := range replica.All() {
		if !wanted(r) {
			continue
		}
		if m.records = append(m.records, r); len(m.records) == store.MaxBatch {
			if err := c.send(m); err != nil {
				return err
			}
			m.records = m.records[:0]
		}
	}
	if len(m.records) == 0 {
		return nil
	}
	return c.send(m)
}
