package lifecycle

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A session has a tag for each value that an indexed attribute has or has had, and a
// logout by attribute ends the sessions with a tag. A copy shows a tag by having the value,
// or else by a note. A note also lists the logouts that came before the session got the tag.
//
// Some copies cannot show a tag: those from before the write that added it, and those from
// after a renewal, which drops the notes of values long gone to keep the cookie small. Such a
// tag has a record, by which [EndTag] finds the session.

const (
	// tagPrefix starts the name of a tag's note, and the tag's key follows. The values
	// are the logouts, and the attribute's name unless the tag is an alias's.
	tagPrefix = "#"
	// lateTagsNote says that a write has added a tag.
	lateTagsNote = tagPrefix
)

func tagNote(key revocation.Key) string {
	return tagPrefix + base64.RawURLEncoding.EncodeToString(key[:])
}

// A notedTag is a tag that has a note.
type notedTag struct {
	revocation.Tag
	attribute string
}

func (st *State) notedTags() (tags []notedTag) {
	for name := range st.Notes.Names() {
		encoded, isTag := strings.CutPrefix(name, tagPrefix)
		if !isTag {
			continue
		}
		key, _ := base64.RawURLEncoding.DecodeString(encoded)
		values, _ := st.Notes.Values(name)
		values = append(values, "", "")
		if len(key) == len(revocation.Key{}) {
			tags = append(tags, notedTag{revocation.Tag{Key: revocation.Key(key), Logouts: readMarks(values[0])}, values[1]})
		}
	}
	return tags
}

func (t notedTag) note() value {
	return value{field: field{kind: noteField, name: tagNote(t.Key)}, values: []string{writeMarks(t.Logouts), t.attribute}}
}

// tagsShownBy returns the tag of each value of an indexed attribute, with the attribute's name.
func (s *Settings) tagsShownBy(values []value) (tags map[revocation.Key]string) {
	for _, v := range values {
		if v.kind != attributeField || !slices.Contains(s.IndexedAttributes, v.name) {
			continue
		}
		if tags == nil {
			tags = map[revocation.Key]string{}
		}
		for _, text := range v.get() {
			tags[s.Names.Tag(v.name, text)] = v.name
		}
	}
	return tags
}

// heldTags returns the tags of the values that st has now, in the cookie or not.
func (s *Settings) heldTags(st *State) map[revocation.Key]string {
	var values []value
	for _, name := range s.IndexedAttributes {
		values = append(values, value{field: field{kind: attributeField, name: name}, source: st})
	}
	return s.tagsShownBy(values)
}

func sortedKeys(tags map[revocation.Key]string) []revocation.Key {
	return slices.SortedFunc(maps.Keys(tags), func(a, b revocation.Key) int { return bytes.Compare(a[:], b[:]) })
}

// Tags returns a session's tags, each once.
func (s *Settings) Tags(st *State) (tags []revocation.Tag) {
	held := s.heldTags(st)
	for _, noted := range st.notedTags() {
		tags = append(tags, noted.Tag)
		delete(held, noted.Key)
	}
	for _, key := range sortedKeys(held) {
		tags = append(tags, revocation.Tag{Key: key})
	}
	return tags
}

// HasTag reports whether a key is among a session's tags.
func (s *Settings) HasTag(st *State, key revocation.Key) bool {
	return slices.ContainsFunc(s.Tags(st), func(tag revocation.Tag) bool { return tag.Key == key })
}

// NewTags returns those that st has and old, which may be nil, lacks.
func (s *Settings) NewTags(st, old *State) []revocation.Tag {
	had := map[revocation.Key]bool{}
	if old != nil {
		for _, tag := range s.Tags(old) {
			had[tag.Key] = true
		}
	}
	return slices.DeleteFunc(s.Tags(st), func(tag revocation.Tag) bool { return had[tag.Key] })
}

// missingNotes returns the notes that st needs for some tags: unless it has one already,
// a tag needs one if it has logouts or the cookie does not show its value.
func (s *Settings) missingNotes(st *State, tags map[revocation.Key]string, logouts func(revocation.Key) []int64) (notes []value) {
	if len(tags) == 0 {
		return nil
	}
	shown := s.heldTags(&State{Session: st.Session})
	for _, key := range sortedKeys(tags) {
		tag := notedTag{revocation.Tag{Key: key, Logouts: logouts(key)}, tags[key]}
		_, noted := st.Notes.First(tagNote(key))
		if !noted && (len(tag.Logouts) > 0 || shown[key] == "") {
			notes = append(notes, tag.note())
		}
	}
	return notes
}

func noLogouts(revocation.Key) []int64 { return nil }

// keepTags notes the tags whose values a join has replaced.
func (e *Edit) keepTags(tags map[revocation.Key]string) {
	for _, note := range e.rules.missingNotes(e.State, tags, noLogouts) {
		e.put(note)
	}
}

// writeTags gives an edit the notes for the values that it has added and dropped. A
// session that gets a value after a logout by that value is exempt from the logout.
func (in *Input) writeTags(e *Edit) {
	if len(in.IndexedAttributes) == 0 {
		return
	}
	before := in.Session.State
	added := map[revocation.Key]bool{}
	for _, tag := range in.NewTags(e.State, before) {
		added[tag.Key] = true
	}
	held := in.heldTags(e.State)
	all := in.heldTags(before)
	maps.Copy(all, held)
	for _, note := range in.missingNotes(e.State, all, func(key revocation.Key) []int64 {
		if !added[key] {
			return nil
		}
		return in.Revoked.Known(key, e.Created)
	}) {
		e.write(note, false)
	}
	if len(added) > 0 && !e.hasLateTags() {
		e.write(value{field: field{kind: noteField, name: lateTagsNote}, values: []string{""}}, false)
	}
	// A patch that repeats a value must repeat its exemptions, or it would end the session.
	for _, tag := range before.notedTags() {
		if len(tag.Logouts) > 0 && held[tag.Key] != "" && e.touches(held[tag.Key]) {
			e.stamp(tag.note(), false)
		}
	}
}

func (e *Edit) touches(attribute string) bool {
	return slices.ContainsFunc(slices.Concat(e.written, e.confirmed), func(w write) bool { return w.field == field{kind: attributeField, name: attribute} })
}

// noteFirstTags is writeTags for a state that has no history yet, and is not yet shared.
func (s *Settings) noteFirstTags(st *State, logouts func(revocation.Key) []int64) error {
	for _, note := range s.missingNotes(st, s.heldTags(st), logouts) {
		err := st.setNote(note.name, note.values...)
		if err != nil {
			return err
		}
	}
	return nil
}

func (st *State) hasLateTags() bool {
	_, late := st.Notes.First(lateTagsNote)
	return late
}

// keptFormerTags is how many notes of dropped values outlast a renewal. A logout that crosses
// a tag's record misses that record, so only the note still ends the session.
const keptFormerTags = 8

// formerTags returns those of the values that st is known to have dropped, but for the latest.
func (r *Rules) formerTags(st *State) (former []revocation.Tag) {
	noted := st.notedTags()
	if len(noted) == 0 || r.Awaits(st) != 0 {
		return nil
	}
	held := r.heldTags(st)
	for _, tag := range noted {
		_, onNode := st.Local.First(tag.attribute)
		if slices.Contains(r.IndexedAttributes, tag.attribute) && (onNode || r.Persists(tag.attribute)) && held[tag.Key] == "" {
			former = append(former, tag.Tag)
		}
	}
	if len(former) <= keptFormerTags {
		return nil
	}
	h := r.historyOf(st)
	notedAt := func(tag revocation.Tag) stamp { return h.of(notedTag{Tag: tag}.note().id(), plainClass, false).latest }
	slices.SortStableFunc(former, func(a, b revocation.Tag) int { return notedAt(b).compare(notedAt(a)) })
	return former[keptFormerTags:]
}

func (e *Edit) dropTags(tags []revocation.Tag) {
	for _, tag := range tags {
		note := notedTag{Tag: tag}.note()
		e.remove(note)
		e.history.unlist(note.id())
	}
}

func (r *Rules) withoutFormerTags(st *State) *State {
	former := r.formerTags(st)
	if former == nil {
		return st
	}
	e := r.edit(st, r.historyOf(st))
	e.dropTags(former)
	smaller, err := e.finish()
	if err != nil {
		return st
	}
	return smaller
}

// maxTagRecords bounds those that a node makes for a session that is new to it.
const maxTagRecords = 256

// lateTagRecords returns the records for the tags that st has gained since before.
func (in *Input) lateTagRecords(st, before *State) []revocation.Record {
	if !st.hasLateTags() {
		return nil
	}
	tags := in.NewTags(st, before)
	if before == nil {
		tags = tags[:min(len(tags), maxTagRecords)]
	}
	return in.tagRecords(tags)
}

// tagRecords returns records that say that the session has some tags. The mark and the
// grace are the start of the tag's key, and the whole of it is mixed into the session's.
func (in *Input) tagRecords(tags []revocation.Tag) (records []revocation.Record) {
	for _, tag := range tags {
		mark, grace := tagMarks(tag.Key)
		records = append(records, in.restrictionRecord(mix(in.Session.Keys.Session, tag.Key), mark, grace))
	}
	return records
}

func tagMarks(tag revocation.Key) (mark, grace int64) {
	return wire.ReadTime(tag[:]), wire.ReadTime(tag[wire.TimeSize:])
}

// mix is its own inverse.
func mix(session, tag revocation.Key) revocation.Key {
	for i := range session {
		session[i] ^= tag[i]
	}
	return session
}

// EndTag revokes the sessions that have a tag.
type EndTag struct{ Key revocation.Key }

// Decide implements [Operation]. The cutoff ends the copies that show the tag. A session
// that has other copies too gets a record of its own.
func (e EndTag) Decide(in Input) (Change, error) {
	records := []revocation.Record{in.cutoff(revocation.Everyone, e.Key)}
	mark, grace := tagMarks(e.Key)
	for r := range in.Revoked.All() {
		if r.Kind == revocation.Renewed && r.Mark == mark && r.Grace == grace {
			records = append(records, revocation.Record{Kind: revocation.Index, Key: mix(r.Key, e.Key), Expires: r.Expires})
		}
	}
	slices.SortFunc(records[1:], func(a, b revocation.Record) int { return bytes.Compare(a.Key[:], b.Key[:]) })
	return Change{Records: records}, nil
}

// RestateTag gives a record of its own to a session that a tag's cutoff has ended, and that
// [EndTag] may have missed: its tag's record was on its way, or it is another system's too.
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

// TaggedOutline is [State.Outline] with the label, and with a note for each tag, so that a
// logout by attribute covers it too.
func (s *Settings) TaggedOutline(st *State) (recovery.Session, error) {
	outline := st.Outline()
	for _, name := range [...]string{labelNote, lateTagsNote} {
		values, ok := st.Notes.Values(name)
		if ok {
			outline.Notes, _ = outline.Notes.With(name, values) // these two always fit
		}
	}
	for _, tag := range s.Tags(st) {
		err := put(&outline.Notes, tagNote(tag.Key), []string{writeMarks(tag.Logouts)})
		if err != nil {
			return outline, err
		}
	}
	return outline, nil
}

// noteAlias gives a new session the tags of its alias.
func (s *Settings) noteAlias(st *State, alias string, logouts func(revocation.Key) []int64) (tags []revocation.Tag, _ error) {
	if alias == "" {
		return nil, nil
	}
	for _, key := range []revocation.Key{s.Names.Alias(st.Issuer, alias), s.Names.AliasIndex(st.Issuer, alias, st.SessionIndex)} {
		tag := revocation.Tag{Key: key, Logouts: logouts(key)}
		err := st.setNote(tagNote(key), writeMarks(tag.Logouts))
		if err != nil {
			return nil, err
		}
		tags = append(tags, tag)
	}
	return tags, nil
}

func writeMarks(marks []int64) string {
	var b []byte
	for _, mark := range marks {
		b = binary.AppendUvarint(b, uint64(mark))
	}
	return string(b)
}

func readMarks(text string) (marks []int64) {
	in := reader{rest: []byte(text)}
	for len(in.rest) > 0 {
		marks = append(marks, int64(in.number(1<<63-1)))
	}
	return marks
}
