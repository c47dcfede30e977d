package simulation

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// fullRaceSteps is enough to reach all that the races must.
const fullRaceSteps = 80_000

var (
	raceSteps = flag.Int("races.steps", sized(40_000, fullRaceSteps), "how many steps the races take in all")
	raceSeed  = flag.Uint64("races.seed", 1, "the seed of the first race; each further one takes the next")
)

// stepsPerRace keeps a race well within the idle timeout.
const stepsPerRace = 500

// A script is all that decides a race.
type script struct {
	setup setup
	steps []roll
}

func newScript(seed uint64) script {
	d := roll{seed, seed}.dice()
	s := script{setup: drawSetup(d)}
	for range stepsPerRace {
		s.steps = append(s.steps, roll{d.Uint64(), d.Uint64()})
	}
	return s
}

func (s script) play(t *testing.T, counts tally) *race {
	cryptotest.SetGlobalRandom(t, 1)
	w := &race{setup: s.setup, journal: journal{tally: counts}}
	synctest.Test(t, func(*testing.T) { w.run(s.steps) })
	return w
}

// shrink leaves out the steps without which the same promise still breaks.
func (s script) shrink(t *testing.T, failed *race) *race {
	s.steps = s.steps[:min(failed.step, len(s.steps))]
	for _, size := range []int{128, 64, 32, 16, 8, 4, 2, 1, 3, 2, 1, 1} {
		for i := len(s.steps) - size; i >= 0; i -= size {
			shorter := script{s.setup, slices.Delete(slices.Clone(s.steps), i, i+size)}
			if w := shorter.play(t, tally{}); w.broken == failed.broken {
				s, failed = shorter, w
			}
		}
	}
	return failed
}

func TestNoRaceBreaksAPromise(t *testing.T) {
	counts := tally{}
	for seed := *raceSeed; counts["steps"] < *raceSteps; seed++ {
		s := newScript(seed)
		if w := s.play(t, counts); w.broken != "" {
			t.Fatalf("broken after %d steps, with -races.seed %d: %s\n%+v\n%v", counts["steps"], seed, w.broken, s.setup, s.shrink(t, w).story())
		}
	}
	t.Log(counts)
	if *raceSteps < fullRaceSteps {
		return
	}

	for _, name := range []string{
		"done: write", "done: login", "done: logout", "done: renew", "done: step up", "done: lock", "done: unlock",
		"done: cross-site login", "done: anonymous start", "done: take-over", "done: contest for the limit",
		"done: write after cancellation", "done: write to a renewed ID", "done: write to an anonymous session",
		"checked: persisted write", "checked: unpersisted write", "checked: agreement", "checked: lock", "checked: lock across a renewal",
		"checked: logout", "checked: channel", "checked: policy", "checked: carry", "checked: end",
		"checked: replay", "checked: thief", "checked: spent ID", "checked: spent ID by its successor", "checked: lowered timeout", "checked: overwrite",
		"checked: waiting flash", "checked: flash that was shown", "event: failure of the store",
		"event: response for an earlier ID", "event: pause in the store", "event: wait for a rival", "event: restart",
	} {
		assert.GreaterOrEqual(t, counts[name], 10, "the races hardly reach %q", name)
	}
}

// outcome plays a script, and returns its trace and the rows that it leaves. Their
// nonces show a change in the order of events that the trace may not.
func (s script) outcome(t *testing.T) string {
	w := s.play(t, tally{})
	var text strings.Builder
	text.WriteString(w.trace.String())
	for _, row := range sortedRows(t.Context(), w.rows) {
		fmt.Fprintf(&text, "row %x: %x\n", row.ID, row.Sealed)
	}
	return text.String()
}

// Each run of a seed has another number of processors, and so another schedule.
func TestASeedReplaysItsRace(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for seed := range sized[uint64](10, 20) {
		s := newScript(seed)
		s.setup.events = s.setup.events || seed%2 == 0 // a hook gives the background most to do
		first := s.outcome(t)
		for _, processors := range []int{1, 2, 8} {
			runtime.GOMAXPROCS(processors)
			require.Equal(t, first, s.outcome(t), "seed %d took two courses", seed)
		}
	}
}
