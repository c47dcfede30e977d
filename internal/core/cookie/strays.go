package cookie

import (
	"net/http"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
)

// A stray is a session of the request whose cookies may be in another scope than
// the jar's, where the jar's own Set-Cookie lines do not reach.
type stray struct {
	idHash [16]byte
	scope  Scope
}

func (k *Codec) noteStray(x *Exchange, st *lifecycle.State) {
	if !x.severalIDs && st.Scope() == k.Jar.scope {
		return
	}
	s := stray{st.IDHash, strings.Clone(st.Scope())}
	if !slices.Contains(x.strays(), s) {
		x.detail().strays = append(x.strays(), s)
	}
}

func (x *Exchange) strays() []stray {
	if x.details == nil {
		return nil
	}
	return x.details.strays
}

// hasStrays reports whether the browser has cookies beside those of its session.
func (x *Exchange) hasStrays() bool { return len(x.strays()) > 1 || x.had.hasAlias() }

// deleteStrays deletes what the browser has in other scopes than the jar's: all
// that is not of kept, which is nil if the ID cookie is replaced or deleted, and
// of kept the names that the response sets anew.
func (k *Codec) deleteStrays(x *Exchange, r *http.Request, h http.Header, kept *lifecycle.State, rewritten Names) {
	jar := k.Jar
	done := append(make([]Scope, 0, 8), jar.scope)
	if kept != nil && kept.Scope() != jar.scope {
		jar.deleteIn(h, kept.Scope(), x.had&rewritten)
		done = append(done, kept.Scope())
	}
	mayGuess := len(done) == 1 && (len(x.strays()) > 1 || jar.scope != "") // a guess must not hit kept
	for _, s := range x.strays() {
		scopes := []Scope{s.scope}
		if kept != nil && s.idHash == kept.IDHash {
			continue
		} else if s.scope == "" && mayGuess {
			scopes = jar.guesses(r.Host)
		}
		for _, scope := range scopes {
			if !slices.Contains(done, scope) {
				jar.deleteIn(h, scope, x.had)
				done = append(done, scope)
			}
		}
	}
	if x.had.hasAlias() {
		for _, alias := range jar.aliases() {
			k.deleteAlias(x, h, alias, kept)
		}
	}
}

// deleteAlias deletes the cookies of another prefix, if they are ours and no
// later login than kept.
func (k *Codec) deleteAlias(x *Exchange, h http.Header, alias *Jar, kept *lifecycle.State) {
	parts, names := alias.Scan(nil, x.Header)
	for _, head := range parts {
		if head.Kind != Head {
			continue
		}
		opened := k.Open(x, parts, head)
		st := lifecycle.State{Session: opened.Session}
		if opened.Err == nil && (kept == nil || st.Created <= kept.Created) {
			alias.deleteIn(h, st.Scope(), names)
			return
		}
	}
}
