package reseal

// notePrefix keeps the notes of packages apart from the root package's own.
const notePrefix = "/"

// Note returns the values of a note. Notes are for packages that build on
// Reseal, such as virtual and upstream. They are always persisted, never
// compressed, and not among the attributes. Name one after your package.
func (s *Session) Note(name string) []string {
	values, _ := s.state().Notes.Values(notePrefix + name)
	return values
}

// UpdateNote replaces the values of a note with what update makes of them; no
// values delete it. Updates on one node take turns, so update must be quick and
// must not call the Manager or change the session. If it fails, nothing changes.
// UpdateNote also fails as [Session.Set] does.
func (s *Session) UpdateNote(name string, update func(values []string) ([]string, error)) error {
	return s.update(func(st *state) error {
		old, _ := st.Notes.Values(notePrefix + name)
		values, err := update(old)
		if err != nil {
			return err
		}
		return setNote(st, name, values)
	})
}

func setNote(st *state, name string, values []string) error {
	if len(values) == 0 {
		st.Notes = st.Notes.Without(notePrefix + name)
		return nil
	}
	return put(&st.Notes, notePrefix+name, values)
}
