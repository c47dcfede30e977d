package keys

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"
)

// pruneMargin allows for the file's way to the nodes and for their clocks.
const pruneMargin = time.Hour

// Change is what an edit did to a key file.
type Change struct {
	Added   *Key // nil if none
	Removed []*Key
}

// Init creates a key file with one fresh key and mode 0600. It never overwrites:
// if path exists, the error matches [fs.ErrExist]. It heeds [WithClock].
func Init(path string, opts ...Option) (Change, error) {
	set, err := newSettings(opts)
	if err != nil {
		return Change{}, err
	}
	var doc document
	added := doc.add("1", set.now())
	switch err := createFile(path, doc.bytes()); {
	case errors.Is(err, fs.ErrExist):
		return Change{}, fmt.Errorf("keys: %s: %w; add a key to it with `reseal keys rotate FILE`", path, fs.ErrExist)
	case errors.Is(err, fs.ErrNotExist):
		return Change{}, fmt.Errorf("keys: %s: %w; create its directory first", path, fs.ErrNotExist)
	case err != nil:
		return Change{}, fileError(path, err)
	}
	return Change{Added: added}, nil
}

// Rotate appends a fresh key, labelled with the next number, and prunes the keys
// that can have no live session. It refuses a file with a bad line.
//
// lifetime is the longest session lifetime on any node; 0 prunes nothing. A key is
// pruned once two later keys have been in the file for lifetime, the activation
// delay and one more hour. It takes two because a node that starts with a fresh
// copy of the file seals with the last key but one for a while. Only keys that this
// package added have a known age, and others are neither pruned nor counted.
//
// The write is atomic and durable, and waits for other edits by this package in any
// process. It keeps comments, owner, mode and symlinks. Rotate heeds
// [WithActivationDelay] and [WithClock].
func Rotate(path string, lifetime time.Duration, opts ...Option) (Change, error) {
	if lifetime < 0 {
		return Change{}, errors.New("keys: the lifetime is negative; give the longest session lifetime, or 0 to prune nothing")
	}
	return edit(path, opts, func(doc *document, set settings) (Change, error) {
		if err := problemsError(doc.badLines()); err != nil {
			return Change{}, err
		}
		var change Change
		now, label := set.now(), doc.nextLabel()
		if lifetime > 0 {
			change.Removed = doc.retiredBefore(now.Add(-lifetime).Add(-set.delay).Add(-pruneMargin))
			doc.remove(change.Removed)
		}
		change.Added = doc.add(label, now)
		return change, nil
	})
}

// Revoke removes a key, and so ends its sessions. label is the key's label or, where
// two keys share one, its [ID.String]. Copies under other labels go too, as do
// those in a comment or under a bad label, which Shibboleth would still use. If no
// key is left, Revoke adds a fresh one. Other bad lines stay as they are. It writes
// as [Rotate] does.
func Revoke(path, label string, opts ...Option) (Change, error) {
	return edit(path, opts, func(doc *document, set settings) (Change, error) {
		key, err := doc.find(label)
		if err != nil {
			return Change{}, err
		}
		change, next := Change{Removed: []*Key{key}}, doc.nextLabel()
		doc.remove(change.Removed)
		if len(doc.keys()) == 0 {
			change.Added = doc.add(next, set.now())
		}
		doc.endWithKey()
		return change, nil
	})
}

func edit(path string, opts []Option, apply func(*document, settings) (Change, error)) (Change, error) {
	set, err := newSettings(opts)
	if err != nil {
		return Change{}, err
	}
	var change Change
	err = rewriteFile(path, func(old []byte) ([]byte, error) {
		doc, err := parseDocument(old)
		if err != nil {
			return nil, err
		}
		if change, err = apply(&doc, set); err != nil {
			return nil, err
		}
		data := doc.bytes()
		written, err := parseDocument(data)
		if err != nil {
			return nil, fmt.Errorf("the edit would leave the file unusable: %w", err)
		}
		// A bad line that moves to the top can change how the rest is decoded.
		if !newSnapshot(written.keys()).holds(doc.keys()) {
			return nil, errors.New("the edit would lose keys, since the file mixes encodings; mend the lines that `reseal keys check FILE` names, and try again")
		}
		return data, nil
	})
	if err != nil {
		return Change{}, fileError(path, err)
	}
	return change, nil
}

func (d document) nextLabel() string {
	var highest uint64
	for _, l := range d.lines {
		if n, ok := l.number(); ok {
			highest = max(highest, n)
		}
	}
	return strconv.FormatUint(highest+1, 10)
}

// add puts a fresh key last and its note at the top. shib-seckeygen keeps a file's
// last lines, so a note among the keys would cost a key its place.
func (d *document) add(label string, now time.Time) *Key {
	key := Generate(label)
	top := 0
	for ; top < len(d.lines); top++ {
		if _, _, ok := d.lines[top].note(); !ok {
			break
		}
	}
	d.lines = append(slices.Insert(d.lines, top, noteLine(key, now)), line{key: key})
	return key
}

// remove deletes every line that holds or dates one of the keys.
func (d *document) remove(list []*Key) {
	gone := map[string]bool{}
	for _, k := range list {
		gone[k.id.String()] = true
	}
	d.lines = slices.DeleteFunc(d.lines, func(l line) bool {
		if l.key != nil {
			return gone[l.key.id.String()]
		}
		if id, ok := l.strayKey(); ok {
			return gone[id.String()]
		}
		id, _, ok := l.note()
		return ok && gone[id]
	})
}

// endWithKey moves the newest key below any lines that follow it, because
// shib-seckeygen takes the next label from the last line. There must be a key.
func (d *document) endWithKey() {
	i := len(d.lines) - 1
	for d.lines[i].key == nil {
		i--
	}
	newest := d.lines[i]
	d.lines = append(slices.Delete(d.lines, i, i+1), newest)
}

// retiredBefore returns the dated keys that two keys, later in both place and date,
// had followed by cutoff.
func (d document) retiredBefore(cutoff time.Time) []*Key {
	var retired []*Key
	list, dates := d.keys(), d.dates()
	for i, k := range list {
		added, dated := dates[k.id.String()]
		successors := 0
		for _, later := range list[i+1:] {
			if t, ok := dates[later.id.String()]; ok && !t.Before(added) && t.Before(cutoff) {
				successors++
			}
		}
		if dated && successors >= 2 {
			retired = append(retired, k)
		}
	}
	return retired
}

// find does not quote name in its errors: it may be a pasted key.
func (d document) find(name string) (*Key, error) {
	var matches []*Key
	for _, l := range d.lines {
		if l.key != nil && (l.key.label == name || l.key.id.String() == name) {
			matches = append(matches, l.key)
		}
	}
	switch matches = distinct(matches); len(matches) {
	case 0:
		return nil, errors.New("no key has that label or fingerprint; see `reseal keys list FILE`")
	case 1:
		return matches[0], nil
	}
	return nil, fmt.Errorf("several keys have that label; give the fingerprint of one of %v", matches)
}

// bytes returns the file as Shibboleth can read it: UTF-8, with no byte-order mark,
// no spaces around keys, and a newline after every line.
func (d document) bytes() []byte {
	var b strings.Builder
	for _, l := range d.lines {
		if l.key != nil && !l.hasTrailingComment() {
			l.text = l.key.label + ":" + base64.StdEncoding.EncodeToString(l.key.material())
		}
		b.WriteString(l.text + "\n")
	}
	return []byte(b.String())
}
