package lifecycle

import (
	"math"
	"slices"
	"strings"
)

// A Value is a field as one write has left it.
type Value struct {
	Field
	Version
	Values  []string // of a part, just one
	Deleted bool
}

// An Edit changes a copy of a state, and keeps its versions in step.
type Edit struct {
	*State
	// Final is for the writes of a request that issues an ID. They count even if they
	// change nothing, and are dated after any write under the previous ID that can
	// carry over. So no parallel request brings back a privilege that they take away.
	Final bool

	rules     *Rules
	now       int64
	use       int64 // the latest use, of which the next revision tells
	versions  versions
	parts     map[string][]Part // of the notes that are taken apart
	written   []Value
	unchanged []Value
	err       error // the first
}

func (r *Rules) edit(st *State, now int64) *Edit {
	return &Edit{State: st.Clone(), rules: r, now: now, use: now, versions: r.versionsOf(st)}
}

// editSession is edit for an operation.
func (in *Input) editSession() *Edit {
	e := in.edit(in.Session.State, in.Now)
	if in.Client.Passive {
		e.use = in.Session.LastUse
	}
	return e
}

// Values returns the values of an attribute, persisted or not.
func (e *Edit) Values(name string) []string {
	values, ok := e.Attributes.Values(name)
	if !ok {
		values, _ = e.Local.Values(name)
	}
	return values
}

// SetAttribute replaces the values of an attribute.
func (e *Edit) SetAttribute(name string, values []string) {
	e.write(Value{Field: Field{Kind: Attribute, Name: name}, Version: Version{Local: !e.rules.Persists(name)}, Values: values})
}

// DeleteAttribute removes an attribute.
func (e *Edit) DeleteAttribute(name string) {
	only, _ := e.Attributes.Only(name)
	inCookie := only.Size() > 0
	e.write(Value{Field: Field{Kind: Attribute, Name: name}, Version: Version{Local: !inCookie && !e.rules.Persists(name)}, Deleted: true})
}

// ReplaceNote replaces the values of a note, or of its parts those that differ.
// No values delete it.
func (e *Edit) ReplaceNote(name string, values []string) {
	format, ok := e.rules.Notes.of(name)
	if !ok {
		e.write(Value{Field: Field{Kind: Note, Name: name}, Values: values, Deleted: len(values) == 0})
		return
	}
	old, _ := e.Notes.Values(name)
	before, after := format.Split(old), format.Split(values)
	for _, p := range before {
		if indexOfPart(after, p.Key) < 0 {
			e.list(Value{Field: Field{NotePart, name, p.Key}, Deleted: true})
		}
	}
	for _, p := range after {
		if !slices.Contains(before, p) {
			e.list(Value{Field: Field{NotePart, name, p.Key}, Values: []string{p.Value}})
		}
	}
	e.fail(e.SetNote(name, values...))
}

// write makes a new version of a field, unless that is known to be as it would be.
func (e *Edit) write(v Value) {
	attributes, local, notes := e.Attributes, e.Local, e.Notes
	e.put(v)
	switch {
	case v.Local && !e.rules.Stored && e.Attributes == attributes: // it never leaves this node
	case e.Final || v.Kind == Attribute && e.rules.Stored && e.rules.WriteBehind, // another node's queue may hold a change
		e.Attributes != attributes || e.Local != local || e.Notes != notes || e.versions.of(v.Field.Key(), v.Local).Awaited:
		if v.Local && !e.rules.Stored {
			v = Value{Field: v.Field, Deleted: true} // from the cookie, where a node with another list had put it
		}
		e.list(v)
	default:
		same := Value{Field: v.Field, Version: Version{Key: v.Field.Key(), Local: v.Local}, Deleted: v.Deleted}
		if i, listed := e.versions.find(same.Version.Key); listed && e.now-e.versions.listed[i].Time(e.Created) < Overlap {
			same.Version, same.Values = e.versions.listed[i], slices.Clone(v.Values)
		}
		e.unchanged = append(e.unchanged, same)
	}
}

func (e *Edit) list(v Value) {
	local, age := v.Local, e.now-e.Created
	if e.Final && e.Generation > 0 {
		age = max(age, e.versions.of(v.Field.Key(), local).Time(0)) + Overlap + e.rules.Skew + 1
	}
	v.Version = e.versions.next(v.Field.Key(), age)
	v.Local = local
	e.versions.raise(v.Version)
	v.Values = slices.Clone(v.Values) // the caller's
	e.written = append(e.written, v)
}

// put changes a field's value, and not its version.
func (e *Edit) put(v Value) {
	switch v.Kind {
	case Attribute:
		to, other := &e.Attributes, &e.Local
		if v.Local {
			to, other = other, to
		}
		if *other = other.Without(v.Name); v.Deleted {
			*to = to.Without(v.Name)
		} else {
			e.fail(put(to, v.Name, v.Values))
		}
	case Note:
		if !v.Deleted || !strings.HasPrefix(v.Name, tagPrefix) { // a tag is never taken back
			e.fail(e.SetNote(v.Name, v.Values...))
		}
	case NotePart:
		e.putPart(v)
	}
}

func (e *Edit) putPart(v Value) {
	format, ok := e.rules.Notes.of(v.Name)
	if !ok {
		return
	}
	parts, split := e.parts[v.Name]
	if !split {
		values, _ := e.Notes.Values(v.Name)
		parts = format.Split(values)
	}
	switch i := indexOfPart(parts, v.Part); {
	case i >= 0 && v.Deleted:
		parts = slices.Delete(parts, i, i+1)
	case i >= 0:
		parts[i].Value = strings.Join(v.Values, "")
	case !v.Deleted:
		parts = append(parts, Part{v.Part, strings.Join(v.Values, "")})
	}
	if e.parts == nil {
		e.parts = map[string][]Part{}
	}
	e.parts[v.Name] = parts
}

func (e *Edit) fail(err error) {
	if e.err == nil {
		e.err = err
	}
}

// finish returns the state, once it has its revision.
func (e *Edit) finish() (*State, error) {
	for name, parts := range e.parts {
		e.join(name, parts)
	}
	e.parts = nil
	e.fail(e.versions.writeTo(e.State))
	e.CopyIdentity() // or it would keep the text that it was opened with in memory
	return e.State, e.err
}

func (e *Edit) join(name string, parts []Part) {
	format, _ := e.rules.Notes.of(name)
	values := format.Join(parts)
	joined := format.Split(values)
	for _, p := range joined {
		if !slices.Contains(parts, p) { // joining made it, which counts as a write
			v := e.versions.of(Field{NotePart, name, p.Key}.Key(), false)
			v.Order++
			e.versions.raise(v)
		}
	}
	for _, p := range parts {
		if i, listed := e.versions.find(Field{NotePart, name, p.Key}.Key()); listed && indexOfPart(joined, p.Key) < 0 {
			e.versions.listed[i].Awaited = true // it may have come before a part that it needs
		}
	}
	e.fail(e.SetNote(name, values...))
}

// revise makes the edit the next revision.
func (e *Edit) revise() (*State, error) {
	e.State.revise(e.use)
	e.versions.trim(maxVersions, math.MaxInt64)
	e.versions.trim(usualVersions, e.now-e.Created-2*Overlap)
	e.versions.trim(0, e.now-e.Created-keepVersions)
	return e.finish()
}

// fields yields every field that st has, without its version.
func (r *Rules) fields(st *State, yield func(Value)) {
	for name, values := range st.Attributes.All() {
		yield(Value{Field: Field{Kind: Attribute, Name: name}, Values: values})
	}
	if r.Stored {
		for name, values := range st.Local.All() {
			yield(Value{Field: Field{Kind: Attribute, Name: name}, Version: Version{Local: true}, Values: values})
		}
	}
	for name, values := range st.Notes.All() {
		if format, ok := r.Notes.of(name); ok {
			for _, p := range format.Split(values) {
				yield(Value{Field: Field{NotePart, name, p.Key}, Values: []string{p.Value}})
			}
		} else if strings.HasPrefix(name, NotePrefix) || strings.HasPrefix(name, tagPrefix) { // the others are about the ID, not writes
			yield(Value{Field: Field{Kind: Note, Name: name}, Values: values})
		}
	}
}
