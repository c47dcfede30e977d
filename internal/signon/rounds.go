package signon

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
)

// A small cookie counts the logins that have ended without a guard then passing a
// request. That finds a session which the browser or the nodes do not keep.
const (
	roundsSuffix = "n"
	maxRounds    = 2
	roundTime    = time.Minute
)

func (f *Flow) rounds(r *http.Request) (count int) {
	c, err := r.Cookie(f.roundsName)
	if err != nil {
		return 0
	}
	var at int64
	if _, err := fmt.Sscanf(c.Value, "%d.%d", &count, &at); err != nil || f.Manager.Now().Sub(time.Unix(at, 0)).Abs() > roundTime {
		return 0
	}
	return count
}

func (f *Flow) countRound(w http.ResponseWriter, r *http.Request) {
	SetCookie(w, f.Manager, roundsSuffix, fmt.Sprintf("%d.%d", f.rounds(r)+1, f.Manager.Now().Unix()), roundTime)
}

func (f *Flow) forgetRounds(w http.ResponseWriter, r *http.Request) {
	if slices.ContainsFunc(r.Header["Cookie"], func(line string) bool { return strings.Contains(line, f.roundsName) }) {
		SetCookie(w, f.Manager, roundsSuffix, "", 0)
	}
}

// checkRounds fails once, so that the user can try again.
func (f *Flow) checkRounds(w http.ResponseWriter, r *http.Request, limit int, refusal error) error {
	if errors.Is(refusal, reseal.ErrStepUp) {
		limit++ // The earlier logins may have been for other routes.
	}
	if refusal == nil || f.rounds(r) < limit {
		return nil
	}
	f.forgetRounds(w, r)
	return fmt.Errorf("%w: %w", ErrLoginLoop, refusal)
}
