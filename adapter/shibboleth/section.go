package shibboleth

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/ontop/shibcookie/xmltree"
)

// A section is an element of the file. It remembers which attributes were read,
// so that no other goes unreported.
type section struct {
	*findings
	name    string
	element *xmltree.Element // nil if absent
	unread  map[string]string
}

type findings struct {
	ignored []string
	faults  []error
}

func (f *findings) ignore(setting, why string) {
	if line := setting + ": " + why; !slices.Contains(f.ignored, line) {
		f.ignored = append(f.ignored, line)
	}
}

func (f *findings) fail(setting, why string) {
	f.faults = append(f.faults, fmt.Errorf("%s %s", setting, why))
}

// section returns the only child of that name.
func (f *findings) section(parent *xmltree.Element, name string) section {
	if len(parent.All(name)) > 1 {
		f.fail(name, "occurs more than once; keep one")
	}
	return f.sectionOf(name, parent.Child(name))
}

func (f *findings) sectionOf(name string, e *xmltree.Element) section {
	s := section{findings: f, name: name, element: e}
	if e != nil {
		s.unread = maps.Clone(e.Attributes)
	}
	return s
}

func (s section) path(attribute string) string { return s.name + "/@" + attribute }

// verbatim is for the values that the SP does not trim.
func (s section) verbatim(attribute string) string {
	delete(s.unread, attribute)
	return s.element.Attribute(attribute)
}

func (s section) text(attribute string) string { return strings.TrimSpace(s.verbatim(attribute)) }

func (s section) list(attribute string) []string { return strings.Fields(s.text(attribute)) }

// number reads the schema's unsignedInt.
func (s section) number(attribute string, fallback int64) int64 {
	text := s.text(attribute)
	if text == "" {
		return fallback
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 || n > math.MaxUint32 {
		s.fail(s.path(attribute), fmt.Sprintf("is %.32q; give a whole number from 0 to 4294967295, without a unit", text))
		return fallback
	}
	return n
}

// seconds returns no more than [reseal.New] takes.
func (s section) seconds(attribute string, fallback time.Duration) time.Duration {
	d := time.Duration(s.number(attribute, int64(fallback/time.Second))) * time.Second
	if d > maxDuration {
		s.ignore(s.path(attribute), "it is cut to 400 days, the most that Reseal takes")
	}
	return min(d, maxDuration)
}

func (s section) flag(attribute string, fallback bool) bool {
	if s.text(attribute) != s.verbatim(attribute) {
		s.ignore(s.path(attribute), "it is read without its spaces, but Shibboleth may misread it; remove them")
	}
	switch text := s.text(attribute); text {
	case "true", "1":
		return true
	case "false", "0":
		return false
	case "":
	default:
		s.fail(s.path(attribute), fmt.Sprintf("is %.32q; give true or false", text))
	}
	return fallback
}

// reportRest reports the attributes that were not read, and the children. It
// names them without their values, which may be secrets.
func (s section) reportRest(why string) {
	for _, attribute := range slices.Sorted(maps.Keys(s.unread)) {
		s.ignore(s.path(attribute), why)
	}
	if s.element != nil {
		for _, child := range s.element.Children {
			s.ignore(s.name+"/"+child.Name, why)
		}
	}
}
