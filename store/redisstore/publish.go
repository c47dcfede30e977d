package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// A position is an entry of the log. Each entry has a random tag and names the
// tag before it, so a log that holds a position has the same past as the log in
// which the position was seen.
type position struct{ id, tag string }

func (p position) before(other position) bool {
	return slices.Compare(p.numbers(), other.numbers()) < 0
}

func (p position) numbers() []uint64 {
	time, sequence, _ := strings.Cut(p.id, "-")
	// Redis makes the IDs, always of two numbers.
	a, _ := strconv.ParseUint(time, 10, 64)
	b, _ := strconv.ParseUint(sequence, 10, 64)
	return []uint64{a, b}
}

// witnesses are the positions at which Redis acknowledged this node's calls.
// They reveal the loss of a write that no follower had read yet. A call checks
// them and takes their place, so there is at most one for each
// concurrent call, and for each page of a load.
type witnesses struct {
	mu        sync.Mutex
	positions []position
	losses    int
}

func (w *witnesses) get() (positions []position, losses int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.positions), w.losses
}

func (w *witnesses) replace(checked []position, head position, intact bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.positions = slices.DeleteFunc(w.positions, func(p position) bool { return p == head || slices.Contains(checked, p) })
	w.positions = append(w.positions, head)
	if !intact {
		w.losses++
	}
}

// Publish implements [store.Revocations].
func (s *Store) Publish(ctx context.Context, records []revocation.Record) error {
	for _, record := range records {
		// Such a record would keep every node from being synced.
		if _, err := revocation.Parse(record.Append(nil)); err != nil {
			return errors.New("redisstore: publish: a record is of no known kind")
		}
	}
	for batch := range slices.Chunk(records, store.MaxBatch) {
		if _, err := s.exchange(ctx, "publish", batch); err != nil {
			return err
		}
	}
	return nil
}

// exchange stores records, if any, and returns the log's head. It counts a loss
// if the log lacks a witness or one of the given positions.
func (s *Store) exchange(ctx context.Context, action string, records []revocation.Record, also ...position) (position, error) {
	checked, _ := s.witnesses.get()
	checked = append(checked, also...)
	args := make([]any, 0, 3+2*len(checked)+2*len(records))
	args = append(args, rand.Text()[:16], s.logAge.Milliseconds(), len(checked))
	for _, p := range checked {
		args = append(args, p.id, p.tag)
	}
	for _, record := range records {
		args = append(args, record.Expires, record.Append(make([]byte, 0, revocation.RecordSize)))
	}
	reply, err := s.run(ctx, action, publishScript, args...)
	if err != nil {
		return position{}, err
	}
	head := position{id: reply[0], tag: reply[1]}
	s.witnesses.replace(checked, head, reply[2] == "intact")
	return head, nil
}
