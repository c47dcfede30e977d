package lifecycle

import (
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A session has a tag for each value that an indexed attribute has or has had, since
// its older cookies still hold that value. A tag has a note if the cookie's own
// attributes do not show it, or if it is exempt from a cutoff.

const (
	// tagPrefix starts the name of such a note, and the tag's key follows.
	tagPrefix = "#"
	// lateTagsNote says that a write has added a tag, which earlier cookies lack.
	lateTagsNote = tagPrefix
)

func tagNote(key revocation.Key) string {
	return tagPrefix + base64.RawURLEncoding.EncodeToString(key[:])
}

// Tags returns a session's tags, each once.
func (s *Settings) Tags(st *State) (tags []revocation.Tag) {
	for name, values := range st.Notes.All() {
		encoded, ok := strings.CutPrefix(name, tagPrefix)
		if !ok {
			continue
		}
		if key, _ := base64.RawURLEncoding.DecodeString(encoded); len(key) == len(revocation.Key{}) {
			tags = append(tags, revocation.Tag{Key: revocation.Key(key), Logouts: readMarks(strings.Join(values, ""))})
		}
	}
	if len(s.IndexedAttributes) == 0 {
		return tags
	}
	seen := keysOf(tags)
	for _, key := range append(s.tagsIn(st.Attributes), s.tagsIn(st.Local)...) {
		if !seen[key] {
			tags, seen[key] = append(tags, revocation.Tag{Key: key}), true
		}
	}
	return tags
}

// HasTag reports whether a key is among a session's tags.
func (s *Settings) HasTag(st *State, key revocation.Key) bool {
	return slices.ContainsFunc(s.Tags(st), func(tag revocation.Tag) bool { return tag.Key == key })
}

// NewTags returns those that a write has added.
func (s *Settings) NewTags(st, old *State) []revocation.Tag {
	had := keysOf(s.Tags(old))
	return slices.DeleteFunc(s.Tags(st), func(tag revocation.Tag) bool { return had[tag.Key] })
}

func (s *Settings) tagsIn(attributes recovery.Attributes) (keys []revocation.Key) {
	for _, name := range s.IndexedAttributes {
		values, _ := attributes.Values(name)
		for _, value := range values {
			keys = append(keys, s.Names.Tag(name, value))
		}
	}
	return keys
}

func keysOf(tags []revocation.Tag) map[revocation.Key]bool {
	keys := make(map[revocation.Key]bool, len(tags))
	for _, tag := range tags {
		keys[tag.Key] = true
	}
	return keys
}

// tagNotes returns the notes that st lacks. Before is the state that it was made
// from, or nil at login.
func (in *Input) tagNotes(st, before *State) (notes []Value) {
	if len(in.IndexedAttributes) == 0 {
		return nil
	}
	var old []revocation.Tag
	if before != nil {
		old = in.Tags(before)
	}
	had, done, shown := keysOf(old), map[revocation.Key]bool{}, in.tagsIn(st.Attributes)
	var late bool
	for _, tag := range append(in.Tags(st), old...) {
		var marks []int64
		if !had[tag.Key] {
			marks, late = in.Revoked.Known(tag.Key, st.Created), before != nil
		}
		name := tagNote(tag.Key)
		if _, noted := st.Notes.First(name); !noted && !done[tag.Key] && (len(marks) > 0 || !slices.Contains(shown, tag.Key)) {
			notes, done[tag.Key] = append(notes, Value{Field: Field{Kind: Note, Name: name}, Values: []string{writeMarks(marks)}}), true
		}
	}
	if late && !st.hasLateTags() {
		notes = append(notes, Value{Field: Field{Kind: Note, Name: lateTagsNote}, Values: []string{""}})
	}
	return notes
}

func (st *State) hasLateTags() bool {
	_, late := st.Notes.First(lateTagsNote)
	return late
}

// noteTags is for a state that has no versions yet.
func (in *Input) noteTags(st, before *State) error {
	for _, note := range in.tagNotes(st, before) {
		if err := st.SetNote(note.Name, note.Values...); err != nil {
			return err
		}
	}
	return nil
}

// TaggedOutline is [State.Outline] with the label, and with a note for each tag, so that a logout by
// attribute covers it too.
func (s *Settings) TaggedOutline(st *State) (recovery.Session, error) {
	outline := st.Outline()
	for _, name := range [...]string{labelNote, lateTagsNote} {
		if values, ok := st.Notes.Values(name); ok {
			outline.Notes, _ = outline.Notes.With(name, values) // these two always fit
		}
	}
	for _, tag := range s.Tags(st) {
		if err := put(&outline.Notes, tagNote(tag.Key), []string{writeMarks(tag.Logouts)}); err != nil {
			return outline, err
		}
	}
	return outline, nil
}

func writeMarks(marks []int64) string {
	var b []byte
	for _, mark := range marks {
		b = binary.AppendUvarint(b, uint64(mark))
	}
	return string(b)
}

func readMarks(text string) (marks []int64) {
	b := []byte(text)
	for mark, size := binary.Uvarint(b); size > 0; mark, size = binary.Uvarint(b) {
		marks, b = append(marks, int64(mark)), b[size:]
	}
	return marks
}

// EndTag revokes the sessions that have a tag.
type EndTag struct{ Key revocation.Key }

// Decide implements [Operation].
func (e EndTag) Decide(in Input) (Change, error) {
	return Change{Records: []revocation.Record{in.Revoked.Cutoff(revocation.Everyone, e.Key, in.Now)}}, nil
}

// RestateTag gives a session that a tag's cutoff has ended a record of its own, if it
// has a copy without that tag: an earlier cookie, or another system's.
type RestateTag struct{ Session Session }

// Needed reports whether the session is such a one.
func (r RestateTag) Needed() bool {
	return r.Session.Verdict.ByTag && (r.Session.hasLateTags() || r.Session.Flags.Has(recovery.Linked))
}

// Decide implements [Operation].
func (r RestateTag) Decide(in Input) (Change, error) {
	in.Session = r.Session
	return Restate{}.Decide(in)
}

// noteAlias gives a new session the tags of its alias.
func (s *Settings) noteAlias(st *State, alias string, known func(revocation.Key) []int64) (tags []revocation.Tag, _ error) {
	if alias == "" {
		return nil, nil
	}
	for _, key := range []revocation.Key{s.Names.Alias(st.Issuer, alias), s.Names.AliasIndex(st.Issuer, alias, st.SessionIndex)} {
		tag := revocation.Tag{Key: key, Logouts: known(key)}
		if err := st.SetNote(tagNote(key), writeMarks(tag.Logouts)); err != nil {
			return nil, err
		}
		tags = append(tags, tag)
	}
	return tags, nil
}
