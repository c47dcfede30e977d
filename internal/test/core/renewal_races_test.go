package core

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

func inTurn(actions ...action) action {
	return func(ctx context.Context, m *reseal.Manager) (err error) {
		for _, do := range actions {
			err = errors.Join(err, do(ctx, m))
		}
		return err
	}
}

// receivePatches gives a browser only the patches of a response.
func receivePatches(b *resealtest.Browser, w *httptest.ResponseRecorder) {
	only := httptest.NewRecorder()
	for _, line := range w.Header()["Set-Cookie"] {
		if strings.HasPrefix(line, idCookie+".w") {
			only.Header().Add("Set-Cookie", line)
		}
	}
	b.Receive(only)
}

func TestAPatchOfTheOldIDDoesNotUndoADropInPrivilege(t *testing.T) {
	const long = 91 * time.Second
	for name, test := range map[string]struct {
		drop  action
		grant time.Duration // by node 0's clock, from the drop
		want  string
	}{
		"drop, then renew":               {inTurn(remove("role"), renew), -time.Second, ""},
		"renew, then drop":               {inTurn(renew, remove("role")), -time.Second, ""},
		"granted later":                  {inTurn(remove("role"), renew), long - time.Second, ""},
		"a renewal long after the grant": {renew, -long, ""},
		"a grant long after the renewal": {renew, long, ""},
		"two renewals":                   {inTurn(renew, renew), 0, ""},
		"a parallel renewal alone":       {renew, 0, "admin"},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, reseal.Config{PersistedAttributes: all})
			b := loggedIn(t, c, user1)
			c.Advance(5 * time.Minute)
			c.Skew(0, test.grant)
			keptBack := inFlight(t, c, b, 0, set("role", "admin"))
			require.NoError(t, b.Do(1, test.drop))
			receivePatches(b, keptBack)
			for _, node := range []int{1, 2} {
				assert.Equal(t, test.want, accepted(t, b, node).Get("role"))
			}
		})
	}
}

// A flaky store fails one read, and tells its nodes of no record.
type flaky struct {
	deafStore
	untilFailure atomic.Int32
}

func newFlaky() *flaky { return &flaky{deafStore: deafStore{memstore.New()}} }

func (s *flaky) Load(ctx context.Context, id [16]byte) (store.Row, error) {
	if s.untilFailure.Add(-1) == 0 {
		return store.Row{}, errOutage
	}
	return s.Sessions.Load(ctx, id)
}

func (s *flaky) config(writeBehind bool) reseal.Config {
	config := reseal.Config{PersistedAttributes: []string{"mail"}, Storage: reseal.Storage{Store: s}}
	if writeBehind {
		config.Storage.WriteBehind, config.Storage.Queue = true, untilClose
	}
	return config
}

func TestAFailedReadDuringARenewalLosesNoLaterWrite(t *testing.T) {
	for failing := range int32(5) {
		db := newFlaky()
		c := newCluster(t, 3, db.config(false))
		b := loggedIn(t, c, withToken)
		db.untilFailure.Store(failing + 1)
		require.NoError(t, b.Do(0, renew))
		db.untilFailure.Store(0)
		require.NoError(t, b.Do(0, set("token", "t2")))
		require.NoError(t, c.Node(0).Close())
		holds(t, b, 1, "m1", "t2")
	}
}

func TestEachOfTwoParallelRenewalsGetsTheStoredWrites(t *testing.T) {
	for name, do := range map[string]action{"renewal": renew, "step-up": stepUp} {
		for _, order := range [][]int{{0, 1, 2}, {1, 0, 2}, {1, 2, 0}} {
			t.Run(fmt.Sprint(name, ", flushed in the order ", order), func(t *testing.T) {
				c := newCluster(t, 4, newFlaky().config(true))
				b := loggedIn(t, c, withToken)
				responses := []*httptest.ResponseRecorder{inFlight(t, c, b, 1, do), inFlight(t, c, b, 2, do)}
				for _, node := range order {
					require.NoError(t, c.Node(node).Close())
				}
				for _, w := range responses {
					tab := b.Copy()
					tab.Receive(w)
					holds(t, tab, 3, "m1", "t1")
				}
			})
		}
	}
}

func TestAWriteDuringAStepUpsGraceReachesTheNewID(t *testing.T) {
	c := newCluster(t, 3, newFlaky().config(false))
	b := loggedIn(t, c, withToken)
	old := b.Copy()
	require.NoError(t, b.With(0, func(s *reseal.Session) error { return s.StepUp(reseal.Authentication{Level: 2}) }))
	require.NoError(t, old.Do(1, set("token", "t2")))
	holds(t, b, 2, "m1", "t2")
}
