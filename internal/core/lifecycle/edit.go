package lifecycle

import (
	"slices"
	"strings"
)

// An Edit makes a new state from a copy of an old one, and keeps its history in step.
type Edit struct {
	*State
	rules   *Rules
	history history
	parts   []splitNote // the notes that are taken apart
	err     error       // the first

	// The rest is for the edit of an operation.
	in                 *Input
	lastUse            int64 // of which the next revision tells
	written, confirmed []write
}

// A write is a field as one request has left it. If it is absent, it has no values.
type write struct {
	value
	version
}

type splitNote struct {
	name   string
	format NoteFormat
	parts  []Part
}

func (r *Rules) edit(st *State, h history) *Edit {
	h.listed = slices.Clone(h.listed)
	return &Edit{State: st.clone(), rules: r, history: h}
}

func (in *Input) editSession() *Edit {
	st := in.Session.State
	e := &Edit{State: st.clone(), rules: in.Rules, history: in.historyOf(st), in: in, lastUse: in.Now}
	if in.Client.Passive {
		e.lastUse = in.Session.LastUse
	}
	return e
}

// Values returns the values of an attribute, persisted or not.
func (e *Edit) Values(name string) []string { return e.attribute(name) }

// SetAttribute replaces the values of an attribute.
func (e *Edit) SetAttribute(name string, values []string) {
	e.write(value{field: field{kind: attributeField, name: name}, local: !e.rules.Persists(name), values: values}, false)
}

// DeleteAttribute removes an attribute.
func (e *Edit) DeleteAttribute(name string) {
	only, _ := e.Attributes.Only(name)
	inCookie := only.Size() > 0 || e.rules.Persists(name)
	e.write(value{field: field{kind: attributeField, name: name}, local: !inCookie}, true)
}

// ReplaceNote replaces the values of a note, or of its parts those that differ.
// No values delete it.
func (e *Edit) ReplaceNote(name string, values []string) {
	format, hasParts := e.rules.Notes.of(name)
	if !hasParts {
		e.write(value{field: field{kind: noteField, name: name}, values: values}, len(values) == 0)
		return
	}
	old, _ := e.Notes.Values(name)
	before, after := format.Split(old), format.Split(values)
	for _, p := range before {
		if indexOfPart(after, p.Key) < 0 {
			e.stamp(value{field: field{partField, name, p.Key}}, true)
		}
	}
	for _, p := range after {
		if !slices.Contains(before, p) {
			e.stamp(value{field: field{partField, name, p.Key}, values: []string{p.Value}}, false)
		}
	}
	e.fail(e.setNote(name, values...))
}

// write changes a field. It makes a new version, unless the field is known to be as it would be.
func (e *Edit) write(v value, deletes bool) {
	before := *e.State
	if deletes {
		e.remove(v)
	} else {
		e.put(v)
	}
	if v.local && !e.rules.Stored {
		// It never leaves this node. But a node with another list may have put it in the cookie.
		if e.Attributes != before.Attributes {
			e.stamp(value{field: v.field}, true)
		}
		return
	}
	known := e.history.of(v.id(), v.class(), deletes)
	changed := e.Attributes != before.Attributes || e.Local != before.Local || e.Notes != before.Notes
	mayBeQueued := v.kind == attributeField && e.rules.Stored && e.rules.WriteBehind // another value, on another node
	if changed || known.awaited() || mayBeQueued || e.in.Final {
		e.stamp(v, deletes)
		return
	}
	v.values = slices.Clone(v.values) // the caller's
	known.absent = deletes
	if e.in.Now-e.Created-known.latest.age() >= Overlap {
		known.latest, known.held = atLogin, atLogin // No response with that write is still on its way.
	}
	e.confirmed = append(e.confirmed, write{v, known})
}

// stamp gives a field a version later than any that the node knows for it.
func (e *Edit) stamp(v value, deleted bool) {
	id := v.id()
	known := e.history.of(id, v.class(), true).latest.age()
	age := max(e.in.Now-e.Created, known+1, 0)
	if e.in.Final && e.Generation > 0 {
		age += Overlap + e.rules.Skew // for the release before this one, which knows no epochs
	}
	now := stamp{epoch: e.Generation + 1, order: age<<randomBits | int64(e.in.Dice.Order%(1<<randomBits))}
	written := version{id: id, class: v.class(), latest: now, held: now, absent: deleted}
	e.history.list(written)
	v.values = slices.Clone(v.values) // the caller's
	e.written = append(e.written, write{v, written})
}

// put changes a field's value, and not its version.
func (e *Edit) put(v value) {
	switch {
	case v.kind == partField:
		e.putPart(v)
	case v.kind == noteField:
		e.fail(e.setNote(v.name, v.get()...))
	case v.local:
		e.Attributes = e.Attributes.Without(v.name)
		e.fail(put(&e.Local, v.name, v.get()))
	default:
		e.Local = e.Local.Without(v.name)
		e.fail(put(&e.Attributes, v.name, v.get()))
	}
}

// remove is put for a deletion.
func (e *Edit) remove(v value) {
	switch v.kind {
	case partField:
		note := e.split(v.name)
		note.parts = slices.DeleteFunc(note.parts, func(p Part) bool { return p.Key == v.part })
	case noteField:
		e.Notes = e.Notes.Without(v.name)
	case attributeField:
		e.Attributes = e.Attributes.Without(v.name)
		e.Local = e.Local.Without(v.name)
	}
}

func (e *Edit) putPart(v value) {
	note, part := e.split(v.name), Part{v.part, strings.Join(v.values, "")}
	i := indexOfPart(note.parts, v.part)
	if i < 0 {
		note.parts = append(note.parts, part)
	} else {
		note.parts[i] = part
	}
}

// split takes a note apart, until [Edit.joinParts]. The node must know its format.
func (e *Edit) split(name string) *splitNote {
	i := slices.IndexFunc(e.parts, func(n splitNote) bool { return n.name == name })
	if i < 0 {
		format, _ := e.rules.Notes.of(name)
		values, _ := e.Notes.Values(name)
		i = len(e.parts)
		e.parts = append(e.parts, splitNote{name, format, format.Split(values)})
	}
	return &e.parts[i]
}

// joinParts puts the notes together again. A format may make parts or leave some out.
func (e *Edit) joinParts() {
	for _, note := range e.parts {
		values := note.format.Join(note.parts)
		joined := note.format.Split(values)
		for _, p := range joined {
			if !slices.Contains(note.parts, p) { // which counts as a write
				v := e.history.of(field{partField, note.name, p.Key}.id(), partClass, true)
				v.latest.order++
				v.held, v.absent = v.latest, false
				e.history.list(v)
			}
		}
		for _, p := range note.parts {
			v, listed := e.history.lookUp(field{partField, note.name, p.Key}.id())
			if listed && indexOfPart(joined, p.Key) < 0 { // It may have come before a part that it needs.
				v.held, v.absent = never, true
				e.history.list(v)
			}
		}
		e.fail(e.setNote(note.name, values...))
	}
	e.parts = nil
}

func (e *Edit) fail(err error) {
	if e.err == nil {
		e.err = err
	}
}

// revise makes the edit the next revision. If another node makes one too, the random
// half tells them apart.
func (e *Edit) revise() (*State, error) {
	e.setRevision(writesIn(e.Revision)+1, e.in.Dice.Revision)
	e.Written = max(e.Written, e.lastUse)
	e.history.forgetOldDeletions(e.in.Now - e.Created)
	e.rules.pack(e.State)
	return e.finish()
}

// finish returns the state, once it has its revision.
func (e *Edit) finish() (*State, error) {
	e.FromCookie = false // The history now says which values are missing.
	e.fail(e.setNote(historyNote, e.history.encode(e.Revision)...))
	if e.err != nil {
		return nil, e.err
	}
	e.CopyIdentity() // or it would keep the text that it was opened with in memory
	return e.State, nil
}
