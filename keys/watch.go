package keys

import (
	"crypto/sha256"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// A half-written file looks like one with keys removed, so a key goes only when
	// every read for settleTime has missed it. Each key has its own timer, so a file
	// that keeps changing cannot put a removal off.
	settleTime = 2 * time.Second
	// settleReads keeps a process that was suspended from judging on two reads.
	settleReads = 4
	// settlePoll is the interval while in doubt: short enough to catch a file whole
	// between rewrites.
	settlePoll = 20 * time.Millisecond
)

// A watcher is what a ring knows of its file. Ring.mu guards all but the first group.
type watcher struct {
	path string
	stop func()
	done chan struct{}

	last     reading
	missing  map[ID]doubt // keys of the ring that the file lacks
	tail     doubt        // how long the file has ended in tailSum's line
	tailSum  [sha256.Size]byte
	reported string // the trouble last logged
}

// A doubt is something that successive reads have shown, but a slow writer could explain.
type doubt struct {
	since time.Time
	reads int
}

// confirm counts one more read, and reports whether the doubt is now over.
func (d *doubt) confirm(now time.Time) bool {
	if d.reads++; d.reads == 1 {
		d.since = now
	}
	return d.reads >= settleReads && now.Sub(d.since) >= settleTime
}

// A reading is a parsed file without its text.
type reading struct {
	sum   [sha256.Size]byte
	whole content
	// If the last line may have been cut short: its hash, and the file without it.
	tailSum [sha256.Size]byte
	head    *content
}

type content struct {
	keys     *Snapshot
	badLines error
}

func contentOf(doc document) content {
	return content{newSnapshot(doc.keys()), problemsError(doc.badLines())}
}

// Watch returns a ring that follows the key file at path until [Ring.Close]. It
// fails if the file is missing, has no key or has a bad line.
//
// Afterwards the file is the truth. A new key opens from the next poll. A key that
// has been absent for 2 seconds is removed, also when the file is emptied or
// deleted. Bad lines are skipped and logged. A read error keeps the current keys.
func Watch(path string, opts ...Option) (*Ring, error) {
	set, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	if path == "" {
		return nil, errors.New("keys: the key file's path is empty; create a file with `reseal keys init FILE` and pass its path")
	}
	abs, err := filepath.Abs(path) // the process may change directory
	if err != nil {
		return nil, fileError(path, err)
	}
	doc, info, err := readDocument(abs)
	if err == nil {
		err = problemsError(doc.badLines())
	}
	if err != nil {
		return nil, fileError(path, err)
	}
	first := startingSchedule(doc, lastEdit(abs, info), set)
	if len(first.keys) == 0 {
		return nil, fileError(path, errEmpty)
	}

	stop := make(chan struct{})
	set.log = set.log.With("file", abs)
	r := &Ring{set: set, file: &watcher{
		path: abs,
		stop: sync.OnceFunc(func() { close(stop) }),
		done: make(chan struct{}),
	}}
	r.current.Store(first)
	go r.follow(stop)
	return r, nil
}

func (r *Ring) follow(stop <-chan struct{}) {
	defer close(r.file.done)
	timer := time.NewTimer(r.set.poll)
	defer timer.Stop()
	for {
		select {
		case <-stop:
			return
		case <-timer.C:
		}
		if r.poll(time.Now()) {
			timer.Reset(r.set.poll)
		} else {
			timer.Reset(min(r.set.poll, settlePoll))
		}
	}
}

// poll applies what is certain of the file, and reports whether that was all of it.
func (r *Ring) poll(now time.Time) (settled bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	w := r.file
	if err := w.read(); err != nil {
		_ = r.report(unreadable, err)
		return true
	}
	current := r.Snapshot()
	file, tailSettled := w.believable(current, now)
	list := w.withMissing(current, file.keys, now)
	r.install(list)

	settled = tailSettled && len(w.missing) == 0
	if settled && w.last.head == nil {
		w.tail = doubt{}
	}
	if settled || file.badLines != nil {
		_ = r.report(skipped, file.badLines)
	}
	return settled
}

// read goes by the file's bytes, since an edit can keep both size and mtime.
func (w *watcher) read() error {
	data, _, err := readFile(w.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	sum := sha256.Sum256(data)
	if sum == w.last.sum {
		return nil
	}
	doc, err := parseDocument(data)
	if err != nil {
		return err
	}
	w.last = reading{sum: sum, whole: contentOf(doc)}
	if n := len(doc.lines) - 1; doc.unterminated && mayBeCut(doc.lines[n]) {
		head := contentOf(document{lines: doc.lines[:n]})
		w.last.head, w.last.tailSum = &head, sha256.Sum256([]byte(doc.lines[n].text))
	}
	return nil
}

// mayBeCut reports whether more bytes could mend l or change its key. Base64 cut
// at a multiple of four characters decodes as a shorter key; padding marks an end.
func mayBeCut(l line) bool {
	return l.err != nil || l.key != nil && !strings.HasSuffix(trim(l.text), "=")
}

// believable leaves out a last line that may be cut short, until it has stood for settleTime.
func (w *watcher) believable(current *Snapshot, now time.Time) (file content, settled bool) {
	whole, head := w.last.whole, w.last.head
	if head == nil {
		return whole, true
	}
	if w.tailSum != w.last.tailSum {
		w.tailSum, w.tail = w.last.tailSum, doubt{}
	}
	list := whole.keys.keys
	endsInKnownKey := !head.keys.holds(list) && current.Has(list[len(list)-1].id)
	if w.tail.confirm(now) || endsInKnownKey {
		return whole, true
	}
	return *head, false
}

// withMissing returns the file's keys and those of the ring whose absence is still
// in doubt. While there are any, the ring keeps its order, and so its sealing key.
func (w *watcher) withMissing(current, file *Snapshot, now time.Time) []*Key {
	missing := map[ID]doubt{}
	list := slices.DeleteFunc(current.Keys(), func(k *Key) bool {
		if file.Has(k.id) {
			return false
		}
		d := w.missing[k.id]
		if d.confirm(now) {
			return true
		}
		missing[k.id] = d
		return false
	})
	if w.missing = missing; len(missing) == 0 {
		return file.keys
	}
	for _, k := range file.keys {
		if !current.Has(k.id) {
			list = append(list, k)
		}
	}
	return list
}

const (
	unreadable = "keys: cannot read the key file; keeping the current keys"
	skipped    = "keys: skipping bad lines in the key file"
)

// report counts err, logs it unless it is the trouble last logged, and returns it
// with the file's name. A nil err ends the trouble.
func (r *Ring) report(message string, err error) error {
	w := r.file
	if err == nil {
		if w.reported != "" {
			w.reported = ""
			r.set.log.Info("keys: the key file reads without errors again")
		}
		return nil
	}
	r.reloadErrors.Add(1)
	if w.reported != err.Error() {
		w.reported = err.Error()
		r.set.log.Error(message, "error", w.reported)
	}
	return fileError(w.path, err)
}

// Reload reads the file now and takes it as complete: removals apply at once, so
// call it only after the writer has finished. It returns a read error, having kept
// the keys, or the bad lines, having applied the rest. An empty or missing file
// empties the ring and is not an error. For a ring in memory Reload does nothing.
func (r *Ring) Reload() error {
	w := r.file
	if w == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := w.read(); err != nil {
		return r.report(unreadable, err)
	}
	w.missing = nil
	r.install(w.last.whole.keys.keys)
	return r.report(skipped, w.last.whole.badLines)
}

// ReloadErrors counts the reads of the file that failed or met a bad line. It keeps
// rising for as long as the trouble lasts.
func (r *Ring) ReloadErrors() uint64 { return r.reloadErrors.Load() }

// Close stops following the file and waits for the ring's goroutine to end. The
// ring keeps its last keys. Close may be called more than once, and returns nil.
func (r *Ring) Close() error {
	if r.file != nil {
		r.file.stop()
		<-r.file.done
	}
	return nil
}
