package reseal

import (
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
)

// ErrBadValue means that a value does not fit its [Attribute]'s type, as after a
// deploy that has changed the type. Set or Delete replaces it.
var ErrBadValue = errors.New("reseal: the value does not fit the attribute's type")

// An Attribute is the name of an attribute that holds a T. Declare it once:
//
//	const cart reseal.Attribute[map[string]int] = "cart"
//
// A string is kept as it is, a []string as the attribute's values, and any other type
// as JSON, which has only a struct's exported fields. As for any attribute, put the name
// in [Config.PersistedAttributes], and in [Identity.Carry] to keep it at login.
type Attribute[T any] string

// Get returns the value, or the zero T if s is nil or has none. The error is [ErrBadValue].
func (a Attribute[T]) Get(s *Session) (value T, _ error) {
	if s == nil {
		return value, nil
	}
	return a.decode(s.Values(string(a)))
}

// Set replaces the value. It fails as [Session.Set] does, with [ErrBadValue], or with
// [ErrNoSession] if s is nil.
func (a Attribute[T]) Set(s *Session, value T) error {
	values, err := a.encode(value)
	if err != nil {
		return err
	} else if s == nil {
		return ErrNoSession
	}
	return s.Set(string(a), values...)
}

// Update lets change edit the value, and keeps the result unless change fails. Updates on
// one node take turns, so none is lost; of parallel ones on two nodes, the later counts.
// Change must be quick, and must not call the Manager or change the session.
func (a Attribute[T]) Update(s *Session, change func(value *T) error) error {
	if s == nil {
		return ErrNoSession
	}
	return s.writeAttribute(string(a), func(e *lifecycle.Edit) error {
		value, err := a.decode(e.Values(string(a)))
		if err != nil {
			return err
		}
		if v := reflect.ValueOf(&value).Elem(); v.Kind() == reflect.Map && v.IsNil() {
			v.Set(reflect.MakeMap(v.Type())) // so that the first update needs no special case
		}
		if err := change(&value); err != nil {
			return err
		}
		values, err := a.encode(value)
		e.SetAttribute(string(a), values)
		return err
	})
}

// Delete removes the value. It fails as [Session.Set] does. A nil s has nothing to remove.
func (a Attribute[T]) Delete(s *Session) error {
	if s == nil {
		return nil
	}
	return s.Delete(string(a))
}

// The errors of encode and decode leave out the cause's text, which may quote the value.

func (a Attribute[T]) encode(value T) ([]string, error) {
	switch v := any(&value).(type) {
	case *string:
		return []string{*v}, nil
	case *[]string:
		return *v, nil
	}
	if t := reflect.TypeFor[T](); hidesAll(t, 0) {
		return nil, fmt.Errorf("%w: JSON would keep nothing of %v, for %.100q; export the struct's fields", ErrBadValue, t, string(a))
	}
	text, err := json.Marshal(&value)
	if err != nil {
		return nil, fmt.Errorf("%w: JSON cannot hold this %v, for %.100q (%T)", ErrBadValue, reflect.TypeFor[T](), string(a), err)
	}
	return []string{string(text)}, nil
}

func (a Attribute[T]) decode(values []string) (value T, _ error) {
	if len(values) == 0 {
		return value, nil
	}
	switch v := any(&value).(type) {
	case *string:
		*v = values[0]
	case *[]string:
		*v = values
	default:
		if len(values) > 1 || json.Unmarshal([]byte(values[0]), v) != nil {
			return *new(T), fmt.Errorf("%w: %.100q does not hold a %v", ErrBadValue, string(a), reflect.TypeFor[T]())
		}
	}
	return value, nil
}

// hidesAll reports whether t is, or is a collection of, a struct with only unexported fields.
func hidesAll(t reflect.Type, depth int) bool {
	pointer := reflect.PointerTo(t)
	if depth > 8 || pointer.Implements(reflect.TypeFor[json.Marshaler]()) || pointer.Implements(reflect.TypeFor[encoding.TextMarshaler]()) {
		return false
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return hidesAll(t.Elem(), depth+1)
	case reflect.Struct:
		return t.NumField() > 0 && !slices.ContainsFunc(reflect.VisibleFields(t), reflect.StructField.IsExported)
	}
	return false
}
