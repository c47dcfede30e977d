package lifecycle

import "github.com/reseal-go/reseal/revocation"

// underived stands for the keys of a session index. No record has it.
var underived = revocation.Key{0: 1}

// Keys returns st's revocation keys. It spares the two hashes of a session index while
// the set has no record that they could find; see [Incomplete].
func (st *State) Keys(set *revocation.Set) revocation.Keys {
	if set.Indexes() > 0 || st.SessionIndex == "" {
		return set.Keys(st.Issuer, st.Subject, st.SessionIndex, st.Handle)
	}
	keys := set.Keys(st.Issuer, st.Subject, "", st.Handle)
	keys.SubjectIndex, keys.Index = underived, underived
	return keys
}

// Incomplete reports whether keys must be derived again before they are used. Read the
// set's version first.
func Incomplete(keys *revocation.Keys, set *revocation.Set) bool {
	return keys.Index == underived && set.Indexes() > 0
}
