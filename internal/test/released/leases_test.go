package released

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/released/node/api"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/gossip"
	"github.com/reseal-go/reseal/store/storetest"
)

// A transcript is a log that can be read while it is written.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *transcript) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *transcript) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func TestRule28LeasesPassByTheFirstRelease(t *testing.T) {
	t.Parallel()
	testproc.Slow(t)
	seed := testproc.FreeAddr(t)
	c := newCluster(t, func(t *testing.T) func() string {
		return func() string { return "gossip://" + testproc.FreeAddr(t) + "?join=" + seed }
	})
	old := &node{build: firstRelease, addr: testproc.FreeAddr(t)}
	arg, err := json.Marshal(api.Start{Addr: old.addr, KeyFile: c.keyFile, BackEnd: "gossip://" + seed, Now: c.now})
	require.NoError(t, err)
	process := testproc.Start(t, testproc.Command{Path: nodeProgram(t, firstRelease), Args: []string{string(arg)}, Addr: old.addr})
	ring, err := keys.Watch(c.keyFile)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, ring.Close()) })

	var log transcript
	var holders []*gossip.Store
	for range 3 { // The first is the only holder for a while.
		s, err := gossip.New(gossip.Config{
			Keys: ring, Bind: testproc.FreeAddr(t), Join: []string{seed}, Logger: slog.New(slog.NewTextHandler(&log, nil)),
		})
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, s.Close()) })
		replica := new(storetest.Replica)
		replica.Follow(t, s)
		replica.WaitSynced(t)
		holders = append(holders, s)
		requireOneWinnerEachRound(t, holders)
	}

	current := c.start(t, today, api.Settings{})
	logout(t, c, old, current)
	requireOneWinnerEachRound(t, holders)
	logout(t, c, current, old)
	for _, complaint := range []string{"malformed", "for its leases"} {
		assert.NotContains(t, process.Output()+log.String(), complaint)
	}
}

func requireOneWinnerEachRound(t *testing.T, holders []*gossip.Store) {
	t.Helper()
	for range 50 {
		id, winners := [16]byte([]byte(rand.Text())), make([]string, len(holders))
		var claims sync.WaitGroup
		for i, s := range holders {
			claims.Go(func() {
				stored, err := s.Exchange(t.Context(), store.Row{ID: id, Revision: 1, Sealed: []byte(s.Addr())})
				assert.NoError(t, err)
				winners[i] = string(stored.Sealed)
			})
		}
		claims.Wait()
		require.Len(t, slices.Compact(winners), 1)
	}
}
