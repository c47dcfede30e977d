package keys

import (
	"strings"
	"time"
)

// A note is a comment that dates a key, by its ID. It has no colon, since
// Shibboleth tries every line with a colon as a key.
const (
	notePrefix = "# reseal key "
	noteInfix  = " added "
	noteTime   = "20060102T150405Z"
)

func noteLine(k *Key, added time.Time) line {
	return line{text: notePrefix + k.id.String() + noteInfix + added.UTC().Format(noteTime)}
}

func (l line) note() (id string, added time.Time, ok bool) {
	rest, ok := strings.CutPrefix(trim(l.text), notePrefix)
	if !ok {
		return "", time.Time{}, false
	}
	id, stamp, _ := strings.Cut(rest, noteInfix)
	added, err := time.Parse(noteTime, stamp)
	return id, added, err == nil
}

// dates returns when each key was added, by ID.String, for those with a note.
func (d document) dates() map[string]time.Time {
	dates := map[string]time.Time{}
	for _, l := range d.lines {
		if id, added, ok := l.note(); ok && added.After(dates[id]) {
			dates[id] = added
		}
	}
	return dates
}
