package oidc

import (
	"errors"
	"maps"
	"sync"
	"time"
)

var (
	errReplayed = errors.New("the token was received before")
	errFull     = errors.New("there are too many recent logout tokens; try again later, or raise LogoutConfig.MaxTokens")
)

// A tokenID is a hash of a jti, so that every entry has the same size.
type tokenID [16]byte

// A replayTable remembers each token until it is too old to be accepted.
type replayTable struct {
	limit int

	mu     sync.Mutex
	tokens map[tokenID]sighting
	swept  time.Time
	// forgotten is the latest deadline that was swept, so that a clock which is
	// set back cannot make a token new again.
	forgotten int64
}

type sighting struct {
	deadline int64
	unshared bool // its logout holds here, and the provider may send it again
}

// claim gives one request the right to serve a token. It reports whether that is
// a retry, which release has allowed.
func (r *replayTable) claim(t logoutToken, now time.Time) (retry bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sweep(now)
	seen, known := r.tokens[t.id]
	deadline := t.deadline.UnixMilli()
	switch {
	case known && !seen.unshared, deadline <= r.forgotten:
		return false, errReplayed
	case !known && len(r.tokens) >= r.limit:
		return false, errFull
	case r.tokens == nil:
		r.tokens = map[tokenID]sighting{}
	}
	r.tokens[t.id] = sighting{deadline: max(deadline, seen.deadline)}
	return known, nil
}

// release lets a token come once more.
func (r *replayTable) release(id tokenID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if seen, known := r.tokens[id]; known {
		r.tokens[id] = sighting{deadline: seen.deadline, unshared: true}
	}
}

// sweep drops the tokens that are past their deadline, at most once a second.
func (r *replayTable) sweep(now time.Time) {
	if now.Sub(r.swept).Abs() < time.Second {
		return
	}
	r.swept = now
	maps.DeleteFunc(r.tokens, func(_ tokenID, seen sighting) bool {
		past := seen.deadline <= now.UnixMilli()
		if past {
			r.forgotten = max(r.forgotten, seen.deadline)
		}
		return past
	})
	if len(r.tokens) == 0 {
		r.tokens = nil // a Go map never shrinks
	}
}
