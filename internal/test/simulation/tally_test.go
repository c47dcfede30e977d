package simulation

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A tally counts what the scenarios have reached.
type tally map[string]int

func (t tally) add(name string) { t[name]++ }

// count files a request by the model's verdict.
func (t tally) count(r *request, verdicts []*verdict, refusal error) {
	v := &verdict{}
	v.fails[noCookie] = yes
	for i, x := range verdicts {
		if i == 0 || x.refused() < v.refused() {
			v = x
		}
	}
	class := [...]string{no: "must accept", maybe: "either", yes: "must refuse"}[v.refused()]
	client := "browser"
	if r.from == nil {
		client = "replay"
	}
	t.add("requests")
	t.add(class)
	t.add(class + ", " + client)

	names := v.causes(v.refused())
	switch v.refused() {
	case no:
		t.countAccepted(v, r)
	case maybe:
		t.add(fmt.Sprint("either, accepted ", refusal == nil))
		t.add("either: " + names[0])
	case yes:
		// Only a request that one check alone refuses shows that this check works.
		if len(names) > 1 || len(v.causes(maybe)) > 0 {
			t.add("must refuse: several causes")
			return
		}
		t.add("must refuse: " + names[0])
		if v.fails[unproven] == yes {
			t.add("must refuse for its device: " + v.deviceFault())
		}
		if v.fails[address] == yes && len(v.claims) > 0 && r.address.Is4() != v.id.origin.Is4() {
			t.add("must refuse by record: " + string(bindsAddress))
		}
		if len(v.by) == 1 {
			t.add("must refuse by record: " + string(v.by[0]))
		}
	}
}

func (t tally) countAccepted(v *verdict, r *request) {
	for name, applies := range map[string]bool{
		"in grace":             v.graced == yes,
		"remembered":           v.id.remember,
		"from the cache alone": len(v.brought) == 0,
		"with an old revision": len(v.brought) > 0 && !slices.Contains(v.versions, v.brought[0]),
		"with a proof":         v.proof != nil,
		"just after a binding": v.proof == nil && len(v.bindings) > 0,
		"with a backup":        v.patched,
		"passive":              r.passive,
		"in chunks":            v.id.large,
		"from a new family":    !v.versions[0].boundTo(r.address).IsValid(),
		"from a near address":  v.versions[0].boundTo(r.address).IsValid() && v.versions[0].boundTo(r.address) != r.address,
	} {
		if applies {
			t.add("must accept: " + name)
		}
	}
}

// causes names the checks of which the model says t.
func (v *verdict) causes(t truth) (names []string) {
	for c := range causes {
		if v.fails[c] == t {
			names = append(names, c.String())
		}
	}
	return names
}

func (t tally) String() string {
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&b, "\n%8d  %s", t[name], name)
	}
	return b.String()
}
