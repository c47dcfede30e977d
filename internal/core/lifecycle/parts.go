package lifecycle

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
)

// A Part mirrors reseal.NotePart.
type Part = struct{ Key, Value string }

// A NoteFormat says how a note falls into parts that merge each on its own.
type NoteFormat struct {
	Split func(values []string) []Part
	Join  func(parts []Part) []string
}

// NoteFormats are those of an application, by the note's name. Reads take no lock.
type NoteFormats struct {
	byName atomic.Pointer[map[string]NoteFormat]
}

// Add adds or replaces a format.
func (n *NoteFormats) Add(name string, format NoteFormat) {
	for {
		old, all := n.byName.Load(), map[string]NoteFormat{}
		if old != nil {
			maps.Copy(all, *old)
		}
		all[name] = format
		if n.byName.CompareAndSwap(old, &all) {
			return
		}
	}
}

func (n *NoteFormats) of(name string) (format NoteFormat, ok bool) {
	if name == FlashNote {
		return flashes, true
	}
	if all := n.byName.Load(); all != nil {
		format, ok = (*all)[name]
	}
	return format, ok
}

// flashes has a part for each message, named by its text and how often that came before.
var flashes = NoteFormat{
	Split: func(messages []string) (parts []Part) {
		seen := map[string]int{}
		for _, message := range messages {
			parts = append(parts, Part{Key: strconv.Itoa(seen[message]) + ":" + message})
			seen[message]++
		}
		return parts
	},
	Join: func(parts []Part) (messages []string) {
		for _, p := range parts {
			_, message, _ := strings.Cut(p.Key, ":")
			messages = append(messages, message)
		}
		return messages
	},
}

func indexOfPart(parts []Part, key string) int {
	return slices.IndexFunc(parts, func(p Part) bool { return p.Key == key })
}
