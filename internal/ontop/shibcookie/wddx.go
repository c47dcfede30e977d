package shibcookie

import (
	"errors"
	"net/url"
	"strconv"
	"strings"

	"github.com/reseal-go/reseal/internal/ontop/shibcookie/xmltree"
)

// A value is one of WDDX. The zero value stands for one that is absent.
type value struct {
	kind  string // "string", "number", "array", "struct" or "null"
	name  string // a member's, or else its own
	text  string
	items []value // of an array or a struct
	size  int
}

func readValue(e *xmltree.Element) (v value, err error) {
	name, size := e.Attribute("name"), e.Size
	if e.Name == "var" {
		if len(e.Children) != 1 {
			return v, errors.New("a WDDX member does not have one value")
		}
		e = e.Children[0]
	}
	v = value{kind: e.Name, name: name, size: size}
	if e.Attribute("unsafe") == "1" {
		if v.text, err = url.QueryUnescape(e.Text); err != nil {
			return v, errors.New("an unsafe string is not URL-encoded")
		}
	} else if v.kind == "string" || v.kind == "number" {
		v.text = e.Text
	}
	v.items = make([]value, len(e.Children))
	for i, child := range e.Children {
		if v.items[i], err = readValue(child); err != nil {
			return v, err
		}
	}
	return v, nil
}

func (v value) member(name string) value {
	for _, item := range v.items {
		if item.name == name {
			return item
		}
	}
	return value{}
}

func (v value) item(i int) value {
	if i < 0 || i >= len(v.items) {
		return value{}
	}
	return v.items[i]
}

// at follows a path such as "Profile.Name.[1].First". An array that has no
// index stands for its first item.
func (v value) at(path string) value {
	for step := range strings.SplitSeq(path, ".") {
		if strings.HasPrefix(step, "[") {
			i, _ := strconv.Atoi(strings.Trim(step, "[]"))
			if v.kind == "array" || i != 0 {
				v = v.item(i)
			}
			continue
		}
		for v.kind == "array" {
			v = v.item(0)
		}
		v = v.member(step)
	}
	return v
}
