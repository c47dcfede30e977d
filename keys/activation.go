package keys

import (
	"slices"
	"time"
)

// A schedule is a set of keys and the time from which each may seal. It is immutable.
type schedule struct {
	*Snapshot
	from []time.Time // parallel to keys; zero means always
}

// sealing returns the newest key whose delay has passed or, if none has, the one
// that has had the longest to spread. The schedule must not be empty.
func (s *schedule) sealing(now time.Time) int {
	longest := len(s.from) - 1
	for i, from := range slices.Backward(s.from) {
		if from.IsZero() || !now.Before(from) {
			return i
		}
		if !from.After(s.from[longest]) {
			longest = i
		}
	}
	return longest
}

// startingSchedule is for a node that has not seen the file before. The last key
// may have come with the last edit, and a note may show that others are new too.
// An old note does not excuse the last key: the file may have been deployed long
// after it was written.
func startingSchedule(doc document, edited time.Time, set settings) *schedule {
	list, dates, now := doc.keys(), doc.dates(), set.now()
	s := activeSchedule(list)
	for i, k := range list {
		added, known := dates[k.id.String()]
		if i == len(list)-1 && edited.After(added) {
			added, known = edited, true
		}
		// A time in the future counts as now, so a wrong clock costs one delay at most.
		if age := max(now.Sub(added), 0); known && age < set.delay {
			s.from[i] = now.Add(set.delay - age)
		}
	}
	return s
}

// A departure remembers a removed key, in case it is put back.
type departure struct {
	id   ID
	from time.Time // as in its schedule
	left time.Time
}

// next returns the schedule that follows s when the keys become list, and the
// departures to remember from then on.
func (s *schedule) next(list []*Key, departed []departure, set settings) (*schedule, []departure) {
	now := set.now()
	next := activeSchedule(list)
	known := make(map[ID]time.Time, len(list))
	for i, k := range s.keys {
		if next.Has(k.id) {
			known[k.id] = s.from[i]
		} else {
			departed = append(departed, departure{k.id, s.from[i], now})
		}
	}
	// A key that is put back keeps its place in the schedule, unless it was gone so
	// long that every node has dropped it, and another can seal while it spreads again.
	noneStayed := len(known) == 0
	departed = slices.DeleteFunc(departed, func(d departure) bool {
		if next.Has(d.id) && (noneStayed || now.Sub(d.left) <= set.delay) {
			known[d.id] = d.from
		}
		return next.Has(d.id)
	})
	for i, k := range list {
		from, ok := known[k.id]
		if !ok && set.delay > 0 {
			from = now.Add(set.delay)
		}
		next.from[i] = from
	}
	return next, departed[max(len(departed)-maxKeys, 0):]
}

// activeSchedule lets every key seal from the start.
func activeSchedule(list []*Key) *schedule {
	return &schedule{newSnapshot(list), make([]time.Time, len(list))}
}
