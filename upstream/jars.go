package upstream

import (
	"slices"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// jars are what virtual sessions hold for one proxy. They have a note of their own,
// in which each value is an owner and then a value of that owner's [jar].
type jars []ownedJar

type ownedJar struct {
	owner string
	jar
}

// byOwner sorts items by the owner that starts their keys, and cuts that off.
func byOwner[T any](items []T, key func(*T) *string) (owners []string, of map[string][]T) {
	of = map[string][]T{}
	for _, item := range items {
		k := key(&item)
		if len(*k) < attach.OwnerSize {
			continue
		}
		owner := (*k)[:attach.OwnerSize]
		if *k = (*k)[attach.OwnerSize:]; of[owner] == nil {
			owners = append(owners, owner)
		}
		of[owner] = append(of[owner], item)
	}
	return owners, of
}

func decodeJars(values []string) (all jars) {
	owners, of := byOwner(values, func(value *string) *string { return value })
	for _, owner := range owners {
		all = append(all, ownedJar{owner, decodeJar(of[owner])})
	}
	return all
}

func (all jars) encode() (values []string) {
	for _, j := range all {
		for _, value := range j.encode() {
			values = append(values, j.owner+value)
		}
	}
	return values
}

// splitJars gives each jar the parts of [splitJar], with its owner before their keys.
func splitJars(values []string) (parts []reseal.NotePart) {
	for _, j := range decodeJars(values) {
		for _, p := range splitJar(j.encode()) {
			parts = append(parts, reseal.NotePart{Key: j.owner + p.Key, Value: p.Value})
		}
	}
	return parts
}

func joinJars(parts []reseal.NotePart) (values []string) {
	owners, of := byOwner(parts, func(p *reseal.NotePart) *string { return &p.Key })
	for _, owner := range owners {
		for _, value := range joinJar(of[owner]) {
			values = append(values, owner+value)
		}
	}
	return values
}

func (all jars) owners() []string {
	owners := make([]string, len(all))
	for i, j := range all {
		owners[i] = j.owner
	}
	return owners
}

// without splits off the jars of some owners.
func (all jars) without(owners []string) (rest, removed jars) {
	for _, j := range all {
		if slices.Contains(owners, j.owner) {
			removed = append(removed, j)
		} else {
			rest = append(rest, j)
		}
	}
	return rest, removed
}

// of returns the jar of a session. It has several owners if nodes started it in
// parallel; of their backends, and of their cookies of one name and path, the first counts.
func (all jars) of(owners []string) (joined jar) {
	for _, owner := range owners {
		i := slices.IndexFunc(all, func(j ownedJar) bool { return j.owner == owner })
		if i < 0 || joined.backend != "" && joined.backend != all[i].backend {
			continue
		}
		joined.backend = all[i].backend
		for _, c := range all[i].cookies {
			if !slices.ContainsFunc(joined.cookies, func(first cookie) bool { return first.name == c.name && first.path == c.path }) {
				joined.cookies = append(joined.cookies, c)
			}
		}
	}
	return joined
}
