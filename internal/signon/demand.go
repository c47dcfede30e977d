package signon

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/reseal-go/reseal"
)

// ageSlack is for the way back from the provider, and for its clock.
const ageSlack = time.Minute

// A Demand is what a route's policy asks of an authentication.
type Demand struct {
	Level    int
	Contexts []string
	MaxAge   time.Duration // 0 for any age
	// Fresh rules out single sign-on.
	Fresh bool
}

// DemandOf returns the demand of a policy.
func DemandOf(p reseal.Policy) Demand {
	d := Demand{Level: p.Level, Contexts: slices.Clone(p.AuthnContexts), MaxAge: p.MaxAge}
	if p.IdleTimeout > 0 { // An authentication that recent leaves no longer pause.
		d.MaxAge = min(p.IdleTimeout, cmp.Or(p.MaxAge, p.IdleTimeout))
	}
	return d
}

func (d Demand) demands() bool { return d.Level > 0 || len(d.Contexts) > 0 || d.MaxAge > 0 || d.Fresh }

// Acceptable returns the contexts to ask a provider for, given their levels, the lowest first.
func (d Demand) Acceptable(levels map[string]int) []string {
	contexts := slices.Clone(d.Contexts)
	if len(contexts) == 0 && d.Level > 0 {
		contexts = slices.Sorted(maps.Keys(levels))
	}
	contexts = slices.DeleteFunc(contexts, func(c string) bool { return len(levels) > 0 && levels[c] < d.Level })
	slices.SortStableFunc(contexts, func(a, b string) int { return cmp.Compare(levels[a], levels[b]) })
	return contexts
}

// check keeps a provider that ignores a demand from being asked without end.
func (d Demand) check(id reseal.Identity, now time.Time) error {
	switch {
	case id.Level < d.Level || len(d.Contexts) > 0 && !slices.Contains(d.Contexts, id.AuthnContext):
		return fmt.Errorf("%w: the provider's authentication, %.100q, is not of the kind that the route demands", reseal.ErrStepUp, id.AuthnContext)
	case d.MaxAge > 0 && !id.AuthnTime.IsZero() && now.Sub(id.AuthnTime) > d.MaxAge+ageSlack:
		return fmt.Errorf("%w: the provider's authentication is undated, or older than the route allows", reseal.ErrStepUp)
	}
	return nil
}
