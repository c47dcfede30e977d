package lease

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
	"github.com/reseal-go/reseal/store"
)

var errFailed = errors.New("it has failed")

// A line leads from one node to the back end, and can be cut.
type line struct {
	*Table
	cut atomic.Bool
}

func (l *line) Exchange(_ context.Context, row store.Row) (store.Row, error) {
	if l.cut.Load() {
		return store.Row{}, errFailed
	}
	return l.Table.Exchange(row), nil
}

type node struct {
	*Runner
	*line
}

func newRing(t *testing.T) *keys.Ring {
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	require.NoError(t, err)
	return ring
}

// cluster runs a test on three nodes, with a fake clock.
func cluster(t *testing.T, test func(t *testing.T, a, b, c node)) {
	ring := newRing(t)
	synctest.Test(t, func(t *testing.T) {
		shared := new(Table)
		join := func() node {
			l := &line{Table: shared}
			return node{&Runner{Shared: l, Sealer: sealer.New(ring, "app", Purpose), Timeout: time.Second, Log: ratelog.New(slog.New(slog.DiscardHandler), time.Now)}, l}
		}
		test(t, join(), join(), join())
		time.Sleep(time.Minute) // for results that are still being offered
	})
}

// do returns the result, or the error's text. The work takes some time, and fails if it has no result.
func (n node) do(step uint32, optional bool, takes time.Duration, result string) string {
	got, err := n.Do(context.Background(), Task{Name: "task", Step: step, Keep: time.Now().Add(time.Hour), Optional: optional}, func(context.Context) ([]byte, error) {
		if time.Sleep(takes); result == "" {
			return nil, errFailed
		}
		return []byte(result), nil
	})
	if err != nil {
		return err.Error()
	}
	return string(got)
}

func (n node) begin(step uint32, takes time.Duration, result string) <-chan string {
	done := make(chan string, 1)
	go func() { done <- n.do(step, false, takes, result) }()
	synctest.Wait()
	return done
}

func TestSlowWorkKeepsItsLease(t *testing.T) {
	cluster(t, func(t *testing.T, a, b, c node) {
		first := a.begin(1, time.Minute, "a")
		assert.Equal(t, ErrNotDone.Error(), a.do(1, true, 0, "optional"))
		assert.Equal(t, ErrNotDone.Error(), c.do(1, true, 0, "optional"))
		assert.Equal(t, []string{"a", "a", "a"}, []string{b.do(1, false, 0, "b"), <-first, c.do(1, true, 0, "c")})
	})
}

func TestAnotherTakesOverFromANodeThatIsGone(t *testing.T) {
	cluster(t, func(t *testing.T, a, b, c node) {
		start, first := time.Now(), a.begin(1, time.Minute, "")
		a.cut.Store(true)
		other := c.begin(1, time.Second, "taken over")
		assert.Equal(t, []string{"taken over", "taken over"}, []string{b.do(1, false, time.Second, "taken over"), <-other})
		assert.WithinDuration(t, start.Add(abandonedIn+time.Second), time.Now(), 2*pollEvery, "only one has done it")

		a.cut.Store(false)
		<-first
		assert.Equal(t, "taken over", a.do(1, false, 0, "again"), "its late failure replaces no result")
	})
}

func TestAFailureFailsThoseWhoWaitedAndKeepsTheEarlierResult(t *testing.T) {
	cluster(t, func(t *testing.T, a, b, c node) {
		require.Equal(t, "first", a.do(1, false, 0, "first"))
		second := a.begin(2, time.Second, "")
		assert.Equal(t, []string{ErrNotDone.Error(), errFailed.Error()}, []string{b.do(2, false, 0, "b"), <-second})
		assert.Equal(t, "first", c.do(1, false, 0, "c"))
		assert.Equal(t, ErrNotDone.Error(), a.do(2, true, 0, "too soon"))
		assert.Equal(t, "second", b.do(2, false, 0, "second"))
		time.Sleep(restAfterErr)
		assert.Equal(t, "second", a.do(2, true, 0, "again"))
	})
}

func TestWithoutItsBackEndANodeDoesWhatIsNeededOnce(t *testing.T) {
	cluster(t, func(t *testing.T, a, _, _ node) {
		a.cut.Store(true)
		assert.Equal(t, ErrNotDone.Error(), a.do(1, true, 0, "optional"))
		assert.Equal(t, []string{"needed", "needed"}, []string{a.do(1, false, 0, "needed"), a.do(1, false, 0, "again")})
		assert.Equal(t, errTooLarge.Error(), a.do(2, false, 0, string(make([]byte, MaxResult+1))))
	})
}

func TestATableIsBoundedAndKeepsTheLatest(t *testing.T) {
	var table Table
	sealed := bytes.Repeat([]byte{1}, store.MaxLease)
	const rows = 3 * tableBytes / store.MaxLease
	for i := range rows {
		table.Exchange(store.Row{ID: [16]byte{byte(i), byte(i >> 8)}, Revision: 1, Sealed: sealed})
		require.LessOrEqual(t, (len(table.young)+len(table.old)-2)*store.MaxLease, tableBytes)
	}
	const recent = rows - 1000
	assert.NotZero(t, table.Exchange(store.Row{ID: [16]byte{recent & 0xff, recent >> 8}}).Revision)
	assert.Zero(t, table.Exchange(store.Row{}).Revision)
}

func TestABriefFailureOfTheBackEndRepeatsNoWork(t *testing.T) {
	cluster(t, func(t *testing.T, a, b, c node) {
		first, waiting := a.begin(1, 5*time.Second, "a"), b.begin(1, 0, "b")
		b.cut.Store(true)
		time.Sleep(3 * time.Second)
		c.cut.Store(true)
		late := c.begin(1, 0, "c")
		time.Sleep(errorPatience / 2)
		b.cut.Store(false)
		c.cut.Store(false)
		assert.Equal(t, []string{"a", "a", "a"}, []string{<-first, <-waiting, <-late})

		a.cut.Store(true)
		alone := a.begin(2, time.Second, "without a lease")
		time.Sleep(errorPatience + time.Second/2)
		a.cut.Store(false)
		assert.Equal(t, []string{"without a lease", "without a lease"}, []string{<-alone, b.do(2, false, 0, "b")})
	})
}

func TestAFormerHoldersBeatsDoNotHideThePresentOnes(t *testing.T) {
	cluster(t, func(t *testing.T, a, b, c node) {
		first := a.begin(1, 20*time.Second, "")
		a.cut.Store(true)
		time.Sleep(10 * time.Second)
		second := b.begin(1, time.Minute, "b")
		time.Sleep(9 * time.Second)
		a.cut.Store(false)
		<-first
		assert.Equal(t, []string{"b", "b"}, []string{c.do(1, false, 0, "c"), <-second})
	})
}

func TestARemovedKeyBlocksNoLaterStep(t *testing.T) {
	cluster(t, func(t *testing.T, a, b, c node) {
		a.Sealer = sealer.New(newRing(t), "app", Purpose)
		require.Equal(t, "a", a.do(1, false, 0, "a"))
		assert.Equal(t, []string{"b", "b"}, []string{b.do(2, false, 0, "b"), c.do(2, false, 0, "c")})
	})
}
