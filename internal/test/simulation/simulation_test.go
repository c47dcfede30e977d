package simulation

import (
	"flag"
	"fmt"
	"log"
	"os"
	"runtime/debug"
	"strconv"
	"testing"
	"testing/cryptotest"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

// At the full size the scenarios reach all that is required.
const fullChecks, fullSteps = 150, 300

// sized returns full if all tests run, and otherwise short.
func sized[T any](short, full T) T {
	if testproc.All() {
		return full
	}
	return short
}

// rapidFlag returns the value of one of rapid's numeric flags.
func rapidFlag(t *testing.T, name string) int {
	n, err := strconv.Atoi(flag.Lookup("rapid." + name).Value.String())
	require.NoError(t, err)
	return n
}

// TestMain sets rapid's defaults, which the command line can still change.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{
		"seed": "1", "checks": strconv.Itoa(sized(75, fullChecks)), "steps": strconv.Itoa(fullSteps), "shrinktime": "10s", "nofailfile": "true",
	} {
		if err := flag.Set("rapid."+name, value); err != nil {
			log.Fatal(err)
		}
	}
	// A closed Manager outlives one collection, since it holds a sync.Pool. With
	// thousands of them, each collection would put off the next for longer.
	debug.SetMemoryLimit(256 << 20)
	os.Exit(m.Run())
}

// A scenario is all that decides a run.
type scenario struct {
	settings settings
	steps    []roll
}

func drawScenario(t *rapid.T) scenario {
	s := scenario{settings: drawSettings(t)}
	t.Repeat(map[string]func(*rapid.T){"step": func(t *rapid.T) { s.steps = append(s.steps, drawRoll(t)) }})
	return s
}

// GoString keeps the rolls, which tell a reader nothing, out of rapid's report.
func (s scenario) GoString() string {
	return fmt.Sprintf("%d steps with %+v", len(s.steps), s.settings)
}

func (s scenario) play(t *testing.T, dir string, counts tally) (_ trace, err error) {
	// IDs and nonces must repeat too, since they may break ties.
	cryptotest.SetGlobalRandom(t, 1)
	w := &world{settings: s.settings, dir: dir, journal: journal{tally: counts}}
	synctest.Test(t, func(*testing.T) { err = w.run(s.steps) })
	return w.trace, err
}

func TestClusterFollowsTheDocumentedRules(t *testing.T) {
	dir, counts, failedAfter := t.TempDir(), tally{}, 0
	rapid.Check(t, func(rt *rapid.T) {
		trace, err := rapid.Custom(drawScenario).Draw(rt, "scenario").play(t, dir, counts)
		if err == nil {
			return
		}
		if failedAfter == 0 {
			failedAfter = counts["steps"]
		}
		rt.Logf("first failure after %d steps; client -1 replays\n%s%v", failedAfter, trace, err)
		rt.Fatal("a node broke a rule")
	})
	t.Log(counts)

	assert.Less(t, counts["either"]*10, counts["requests"], "the model leaves too much open")
	if rapidFlag(t, "checks")*rapidFlag(t, "steps") < fullChecks*fullSteps {
		return
	}
	for _, name := range required() {
		assert.GreaterOrEqual(t, counts[name], 10, "the scenarios hardly reach %q", name)
	}
}

// required lists what a run must reach to mean anything.
func required() (names []string) {
	add := func(prefix string, list ...string) {
		for _, name := range list {
			names = append(names, prefix+name)
		}
	}
	for c := range causes {
		add("must refuse: ", c.String())
	}
	for _, class := range []string{"must accept, ", "must refuse, ", "either, "} {
		add(class, "browser", "replay")
	}
	for _, kind := range []recordKind{endsSession, endsID, locksID, endsIndex, endsSubject, endsAll, bindsAddress} {
		add("must refuse by record: ", string(kind))
	}
	for _, a := range []action{write, logIn, logOut, renew, stepUp, lock, unlock, logOutOthers} {
		add("done: ", string(a))
	}
	add("must accept: ", "in grace", "remembered", "from the cache alone", "with an old revision", "in chunks",
		"from a new family", "from a near address", "with a proof", "just after a binding", "with a backup", "passive")
	add("witnessed: ", string(endsID), string(locksID), string(bindsAddress), string(bindsDevice))
	add("must refuse for its device: ", "masked ID", "plain ID", "record alone", "another key")
	add("device: ", "registered", "registration refused", "refreshed", "refresh refused", "answer lost", "bound", "bound by a rival",
		"copy accepted", "copy outlived its proof")
	add("event: ", "eviction", "restart", "late response", "record delivered", "key added", "key removed", "key put back",
		"tie between writes", "rival addresses", "login refused")
	return names
}

func TestScenarioPlaysAlikeEveryTime(t *testing.T) {
	dir := t.TempDir()
	for seed := range sized(5, 10) {
		s := rapid.Custom(drawScenario).Example(seed)
		first, _ := s.play(t, dir, tally{})
		second, _ := s.play(t, dir, tally{})
		if fmt.Sprint(first) != fmt.Sprint(second) {
			t.Errorf("scenario %d took two courses: the nodes use chance that is not from crypto/rand", seed)
		}
	}
}
