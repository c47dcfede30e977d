package simulation

import (
	"fmt"
	"slices"
)

// The updates under these names add one flash, and remove those that they replace.
const addedFlash, takenFlashes = "added flash", "taken flashes"

func (f *flight) addFlash() {
	w := f.race
	u := &update{effect: effect{id: f.id, node: f.node}, value: fmt.Sprint("flash ", f.number)}
	f.id.updates[addedFlash] = append(f.id.updates[addedFlash], u)
	err := f.session.AddFlash(u.value)
	w.log("%v: %s returns %v", f, u.value, err)
	if w.checkError(f, succeeds, err); err == nil {
		f.returned(&u.effect)
	}
}

// takeFlashes must get each flash that is due and that no other request has taken, and none
// whose removal is due.
func (f *flight) takeFlashes() {
	w, id := f.race, f.id
	waiting, removals := w.due(f, addedFlash), w.due(f, takenFlashes)
	id.takers++
	texts, err := f.session.Flashes()
	id.takers--
	w.log("%v: the flashes are %q, %v", f, texts, err)
	if w.checkError(f, succeeds, err); err != nil {
		return
	}
	isTakenBy := func(takes []*update, flash *update) bool {
		return slices.ContainsFunc(takes, func(take *update) bool { return slices.Contains(take.replaces, flash) })
	}
	take := &update{effect: effect{id: id, node: f.node}}
	for _, flash := range id.updates[addedFlash] {
		shown := slices.Contains(texts, flash.value)
		if shown {
			take.replaces = append(take.replaces, flash)
		}
		switch {
		case id.ending:
		case isTakenBy(removals, flash):
			if w.tally.add("checked: flash that was shown"); shown {
				w.fail(showsFlashes, "%v gets %s again", f, flash.value)
			}
		case slices.Contains(waiting, flash) && id.takers == 0 && !isTakenBy(id.updates[takenFlashes], flash):
			if w.tally.add("checked: waiting flash"); !shown {
				w.fail(showsFlashes, "%v lacks %s", f, flash.value)
			}
		}
	}
	// The others are from before a login, which carries them over.
	if len(slices.Compact(slices.Sorted(slices.Values(texts)))) != len(texts) {
		w.fail(showsFlashes, "%v gets a flash twice", f)
	}
	id.updates[takenFlashes] = append(id.updates[takenFlashes], take)
	f.returned(&take.effect)
}
