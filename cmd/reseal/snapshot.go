package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/reseal-go/reseal/internal/core/replicate"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// A snapshot is a back end with the records of real ones, that drops every write.
// So inspecting a session, at whatever time, neither uses it nor ends it.
type snapshot struct{ records *revocation.Set }

func takeSnapshot(stores []store.Revocations, timeout time.Duration) (snapshot, error) {
	records := revocation.NewSet("", 0, 0)
	for _, s := range stores { // one at a time: a group would copy each one's records to the others
		group, err := replicate.Start(replicate.Config{
			Set: records, Stores: []store.Revocations{s}, Timeout: timeout, StartTimeout: timeout,
			Now: func() int64 { return time.Now().UnixMilli() }, Learned: func() {},
		})
		if err == nil {
			err = cmp.Or(group.Err(), group.Close())
		}
		if err != nil {
			return snapshot{}, backEndError(fmt.Errorf("--share: cannot read the logouts: %w", err))
		}
	}
	return snapshot{records}, nil
}

func (snapshot) Publish(context.Context, []revocation.Record) error { return nil }

func (s snapshot) Follow(ctx context.Context, r store.Replica) error {
	r.Add(slices.Collect(s.records.All()))
	r.Loaded()
	<-ctx.Done()
	return ctx.Err()
}

// storedSessions adds the reading of a database's sessions to a snapshot. What the
// Manager saves stays in memory, since it reads a row back to confirm a write.
type storedSessions struct {
	store.Sessions
	snapshot snapshot
	saved    *sync.Map // rows by ID
}

func (s storedSessions) Save(ctx context.Context, rows []store.Row) error {
	for _, row := range rows {
		if old, err := s.Load(ctx, row.ID); err != nil || row.Revision > old.Revision {
			s.saved.Store(row.ID, row)
		}
	}
	return nil
}

func (s storedSessions) Load(ctx context.Context, id [16]byte) (store.Row, error) {
	if row, ok := s.saved.Load(id); ok {
		return row.(store.Row), nil
	}
	return s.Sessions.Load(ctx, id)
}

func (storedSessions) Publish(context.Context, []revocation.Record) error { return nil }

func (s storedSessions) Follow(ctx context.Context, r store.Replica) error {
	return s.snapshot.Follow(ctx, r)
}
