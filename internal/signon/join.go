package signon

import (
	"cmp"
	"slices"
)

// A Party is an adapter that has a Flow. It embeds a [Member] to become one, which
// adds nothing to its exported methods.
type Party interface{ ownFlow() *Flow }

// A Member is embedded by a [Party].
type Member struct{ flow *Flow }

// NewMember returns the Member for a Flow.
func NewMember(f *Flow) Member { return Member{f} }

func (m Member) ownFlow() *Flow { return m.flow }

// Join lets the parties of several protocols serve one site, before they serve a
// request. Each then knows all the providers, in the order of names, and the Flow of
// any of them guards for all. An error starts with the name of a field.
func Join(names []string, parties ...Party) (*Flow, error) {
	var all []Provider
	for _, p := range parties {
		all = append(all, p.ownFlow().Providers...)
	}
	slices.SortStableFunc(all, func(a, b Provider) int { return cmp.Compare(slices.Index(names, a.Name), slices.Index(names, b.Name)) })
	if err := checkProviders(all); err != nil {
		return nil, err
	}
	for _, p := range parties {
		p.ownFlow().Providers = all
	}
	return parties[0].ownFlow(), nil
}
