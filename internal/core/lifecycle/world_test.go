package lifecycle

import (
	"crypto/sha256"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
)

// A world makes copies of one session, as nodes that hear nothing of each other would.
type world struct {
	*Rules
	now     int64
	dice    *rand.ChaCha8
	chance  *rand.Rand
	copies  []*State
	patches []*Patch
	records []revocation.Record
}

var home = Client{Address: netip.MustParseAddr("192.0.2.1")}

func newWorld(stored bool) *world {
	return &world{now: 1_800_000_000_000, dice: rand.NewChaCha8([32]byte{}), Rules: &Rules{Settings: Settings{
		Lifetime: 800 * hour, Skew: 30_000, Recovery: true, Stored: stored, Persisted: map[string]bool{"*": !stored, "a": true, "tenant": true},
		IndexedAttributes: []string{"tenant"}, Names: revocation.NewScope("test"),
		MAC: func(_ keys.ID, message []byte) [32]byte { return sha256.Sum256(message) },
	}}}
}

type roomy struct{}

func (roomy) Crowded() bool                                  { return false }
func (roomy) MayStart(revocation.Key, int64) bool            { return true }
func (roomy) Fits(revocation.Key, ...revocation.Record) bool { return true }

func newSet(records ...revocation.Record) *revocation.Set {
	set := revocation.NewSet("test", 800*time.Hour, 30*time.Second)
	for _, r := range records {
		set.Add(r, true)
	}
	return set
}

// session is what a node with some records makes of a copy.
func (w *world) session(st *State, set *revocation.Set) Session {
	keys := st.Keys(set)
	s := Session{Keys: &keys, LastUse: w.now, Bindings: BindingsIn(set, keys.Session)}
	s.State, s.Verdict = w.Consult(set, st, &keys)
	return s
}

func (w *world) input(st *State, c Client) Input {
	var b [28]byte
	_, _ = w.dice.Read(b[:])
	word := binary.BigEndian.Uint32
	in := Input{Rules: w.Rules, Client: c, Now: w.now, Revoked: newSet(), Quota: roomy{}, Dice: Dice{[16]byte(b[:]), word(b[16:]), word(b[20:]), word(b[24:])}}
	if st != nil {
		in.Session = w.session(st, in.Revoked)
	}
	return in
}

func must[T comparable](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (w *world) decide(st *State, c Client, op Operation) Change {
	change, err := op.Decide(w.input(st, c))
	if err != nil {
		panic(err)
	}
	return change
}

func (w *world) login(attributes map[string][]string) *State {
	draft := must(w.Draft(&Identity{Subject: "user1", Attributes: attributes}, "", keys.ID{}, &home, w.now))
	return w.decide(nil, home, Login{Draft: draft}).Next
}

func (w *world) write(st *State, edit func(*Edit)) Change {
	return w.decide(st, home, Write(func(e *Edit) error {
		edit(e)
		return nil
	}))
}

func (w *world) join(a, b *State) *State { return must(w.Join(&Copies{Own: a, Row: b})) }

// asCookie returns what another node reads from the recovery cookie of st.
func asCookie(st *State) *State { return &State{Session: st.Session, ID: st.ID, FromCookie: true} }

var names = []string{"a", "tenant", "local", "item-50848566", "item-10559390"}

var worlds = flag.Uint64("worlds", 600, "in how many worlds to check each property")

// inEachWorld checks a property in one world for each seed, until it fails.
func inEachWorld(t *testing.T, property func(w *world)) {
	t.Helper()
	var seed uint64
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("in the world of seed %d", seed)
		}
	})
	for seed < *worlds && !t.Failed() {
		seed++
		property(drawWorld(rand.New(rand.NewPCG(seed, 0))))
	}
}

// drawWorld grows a tree of copies of one ID. Clocks jump both ways, and deletions are forgotten early.
func drawWorld(chance *rand.Rand) *world {
	w := newWorld(chance.IntN(2) == 0)
	w.chance = chance
	w.copies = []*State{w.login(map[string][]string{"a": {"0"}, "tenant": {"0"}, "local": {"0"}})}
	for step := range 1 + chance.IntN(25) {
		w.now = max(w.now+oneOf(w, []int64{0, 0, 1, -5000, 5000, 2 * hour}), w.copies[0].Created)
		st, name, text := w.pick(), oneOf(w, names), []string{fmt.Sprint(step + 1)}
		away := Client{Address: netip.AddrFrom16([16]byte{0x20, 1, 15: byte(step)})}
		proven := Client{Address: home.Address, Device: Evidence{Proof: [16]byte{byte(step + 1)}}}
		edit := func(f func(*Edit)) Write { return func(e *Edit) error { f(e); return nil } }
		var op Operation
		client := home
		switch chance.IntN(13) {
		case 0, 1, 2:
			op = edit(func(e *Edit) { e.SetAttribute(name, text) })
		case 3, 4:
			op = edit(func(e *Edit) { e.DeleteAttribute(name) })
		case 5:
			op = edit(func(e *Edit) {
				waiting, _ := e.Notes.Values(FlashNote)
				e.ReplaceNote(FlashNote, append(waiting, text...))
			})
		case 6:
			op = edit(func(e *Edit) { e.ReplaceNote(FlashNote, nil) })
		case 7:
			op = oneOf(w, []Operation{LowerTimeout(int64(step+100) * hour), NotePause(int64(step + 1)), Lock{}})
		case 8:
			op, client = BindAddress{}, away
		case 9:
			op, client = BindDevice{}, proven
		case 10:
			w.copies = append(w.copies, asCookie(st))
		case 11:
			w.copies = append(w.copies, w.join(st, w.pick()))
		case 12:
			e := w.edit(st, w.historyOf(st))
			for c := range classes {
				e.history.forget(c, 0, anyAge)
			}
			w.copies = append(w.copies, must(e.finish()))
		}
		if op != nil {
			w.try(st, client, op)
		}
	}
	return w
}

// try keeps what an operation makes, unless the copy refuses it.
func (w *world) try(st *State, client Client, op Operation) {
	c, err := op.Decide(w.input(st, client))
	if err == nil && c.Next != nil {
		w.copies = append(w.copies, c.Next)
		w.patches = append(w.patches, ParsePatch(c.Patch.For(c.Next, w.now).encode(true)))
		w.records = append(w.records, c.Records...)
	}
}

func (w *world) pick() *State { return oneOf(w, w.copies) }

func oneOf[S ~[]E, E any](w *world, all S) E { return all[w.chance.IntN(len(all))] }

func shuffled[S ~[]E, E any](w *world, all S) S {
	all = slices.Clone(all)
	w.chance.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	return all
}
