// Package reverseindex finds the sessions of a subject. Adding and removing
// take constant time and allocate nothing of their own, however many sessions
// a subject has. Applications do not need this package: they call
// reseal.Manager.Sessions.
package reverseindex

import (
	"maps"
	"sync"
)

// A Link is a session's place in an index. Keep it inside the session. The
// zero value is in no index, and a Link must not be copied after use.
type Link[S any] struct {
	prev, next *Link[S]
	session    *S
}

// An Index maps subjects, named by K, to sessions of type S. It is safe for
// concurrent use.
type Index[K comparable, S any] struct {
	mu       sync.Mutex
	subjects map[K]ring[S]
	limit    int
	peak     int
}

// A ring is a circular list.
type ring[S any] struct {
	oldest *Link[S]
	len    int
}

// New returns an index that lists at most limit sessions per subject, or any
// number if limit is 0.
func New[K comparable, S any](limit int) *Index[K, S] {
	return &Index[K, S]{subjects: map[K]ring[S]{}, limit: limit}
}

// Add lists a session, unless link is in use. If the subject is at the limit,
// the session that was listed first is no longer listed.
func (x *Index[K, S]) Add(subject K, link *Link[S], session *S) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if link.session != nil {
		return
	}
	r := x.subjects[subject]
	if r.len > 0 && r.len == x.limit {
		r.remove(r.oldest)
	}
	if r.len == 0 {
		*link, r.oldest = Link[S]{link, link, session}, link
	} else {
		*link = Link[S]{r.oldest.prev, r.oldest, session}
		link.prev.next, link.next.prev = link, link
	}
	r.len++
	x.subjects[subject] = r
	x.peak = max(x.peak, len(x.subjects))
}

// Remove takes a session out of the list of the subject that it was added for.
// It does nothing if the session is not listed.
func (x *Index[K, S]) Remove(subject K, link *Link[S]) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if link.session == nil {
		return
	}
	r := x.subjects[subject]
	if r.remove(link); r.len > 0 {
		x.subjects[subject] = r
		return
	}
	delete(x.subjects, subject)
	if len(x.subjects) < x.peak/8 {
		// A Go map never shrinks.
		x.subjects, x.peak = maps.Collect(maps.All(x.subjects)), len(x.subjects)
	}
}

func (r *ring[S]) remove(link *Link[S]) {
	if r.oldest == link {
		r.oldest = link.next
	}
	link.prev.next, link.next.prev = link.next, link.prev
	*link = Link[S]{}
	r.len--
}

// Sessions returns a subject's sessions, in the order they were added.
func (x *Index[K, S]) Sessions(subject K) []*S {
	x.mu.Lock()
	defer x.mu.Unlock()
	r := x.subjects[subject]
	sessions := make([]*S, r.len)
	for i, link := 0, r.oldest; i < r.len; i, link = i+1, link.next {
		sessions[i] = link.session
	}
	return sessions
}
