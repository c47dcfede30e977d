// Package shibcookie reads and writes the session recovery cookies of
// Shibboleth SP 3. It has no clock and judges no session.
//
// [Suffixes] discovers the applications in a Cookie header, and [Open] gives the
// session of one, or exactly why not. No error quotes a cookie.
package shibcookie

import (
	"encoding/hex"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/keys"
)

// A cookie's name is one of the prefixes, the application's suffix, and for the
// copies that sameSiteFallback makes, Fallback.
const (
	IDPrefix     = "_shibsession_"
	SealedPrefix = "_shibsealed_"
	Fallback     = "_fgwars"
)

// maxCookies bounds the different sealed cookies that one header can have opened.
const maxCookies = 8

// Why cookies give no session. An error may add details to one of these.
var (
	ErrNoID         = errors.New("the " + IDPrefix + " cookie is missing")
	ErrNoSealed     = errors.New("the " + SealedPrefix + " cookie is missing: the user has none of the persisted attributes, the SP lacks a DataSealer or persistedAttributes, or the browser dropped a cookie of over 4,096 bytes")
	ErrOversize     = errors.New("the sealed cookie is longer than 8 KiB, which is too large to take over")
	ErrMalformed    = errors.New("the sealed cookie is damaged or forged")
	ErrUnknownKey   = errors.New("no key has the sealed cookie's label, and no other key opens it")
	ErrForged       = errors.New("the key with the sealed cookie's label does not open it: the cookie is damaged or forged, or was sealed under another key of that label")
	ErrContent      = errors.New("the sealed cookie is authentic, but its content cannot be used")
	ErrOtherSession = errors.New("the sealed cookie belongs to another session than the " + IDPrefix + " cookie")
	ErrApplication  = errors.New("the session belongs to another application ID")
)

// Suffix returns the end of an application's cookie names, unless it sets cookieName.
func Suffix(applicationID, entityID string) string {
	return hex.EncodeToString([]byte(applicationID + entityID))
}

// Suffixes returns the suffixes of the Shibboleth cookies in a Cookie header, sorted.
func Suffixes(header []string) (suffixes []string) {
	for name := range pairs(header) {
		for _, prefix := range [...]string{IDPrefix, SealedPrefix} {
			if suffix, ok := strings.CutPrefix(name, prefix); ok {
				suffixes = append(suffixes, strings.TrimSuffix(suffix, Fallback))
			}
		}
	}
	slices.Sort(suffixes)
	return slices.Compact(suffixes)
}

// pairs yields the cookies that have a value. Unlike net/http, it is not put off
// by the number or the form of other software's.
func pairs(header []string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, line := range header {
			for pair := range strings.SplitSeq(line, ";") {
				name, value, _ := strings.Cut(pair, "=")
				if value = strings.Trim(value, " \t\""); value != "" && !yield(strings.TrimSpace(name), value) {
					return
				}
			}
		}
	}
}

func named(name, prefix, suffix string) bool {
	rest, ok := strings.CutPrefix(name, prefix)
	return ok && (rest == suffix || strings.TrimSuffix(rest, Fallback) == suffix)
}

// ID returns the first session ID in a header, unverified, and whether there is
// a different one too. It does not allocate.
func ID(header []string, suffix string) (id string, several bool) {
	for name, value := range pairs(header) {
		switch {
		case !named(name, IDPrefix, suffix):
		case id == "":
			id = value
		case value != id:
			return id, true
		}
	}
	return id, false
}

func hasID(header []string, suffix, id string) bool {
	for name, value := range pairs(header) {
		if named(name, IDPrefix, suffix) && value == id {
			return true
		}
	}
	return false
}

// Open returns the session that a header holds for a suffix. Of several it
// returns the one that expires last. An empty applicationID matches any. The
// keys are oldest first.
func Open(header []string, suffix, applicationID string, list []*keys.Key) (best *Session, err error) {
	if id, _ := ID(header, suffix); id == "" {
		return nil, ErrNoID
	}
	var tried []string
	refusal := ErrNoSealed
	for name, value := range pairs(header) {
		if !named(name, SealedPrefix, suffix) || len(tried) == maxCookies || slices.Contains(tried, value) {
			continue
		}
		tried = append(tried, value)
		s, err := openSession(value, list)
		switch {
		case err != nil:
		case !hasID(header, suffix, s.ID):
			err = ErrOtherSession
		case applicationID != "" && s.ApplicationID != applicationID:
			err = ErrApplication
		case best == nil || !s.Expires.Before(best.Expires):
			best = s
		}
		if err != nil && (len(tried) == 1 || errors.Is(refusal, ErrMalformed) || errors.Is(refusal, ErrOversize) || errors.Is(err, ErrUnknownKey)) {
			refusal = err
		}
	}
	if best == nil {
		return nil, refusal
	}
	return best, nil
}
