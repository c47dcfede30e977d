package shibboleth

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/reseal-go/reseal/internal/ontop/shibcookie/xmltree"
)

// application returns the settings of the application with an id, and of its sessions.
func (f *findings) application(root *xmltree.Element, id string) (application, sessions section) {
	application = f.section(root, "ApplicationDefaults")
	sessions = f.section(application.element, "Sessions")
	if id == "" || id == cmp.Or(application.text("id"), "default") {
		return application, sessions
	}
	overrides := application.element.All("ApplicationOverride")
	i := slices.IndexFunc(overrides, func(e *xmltree.Element) bool { return e.Attribute("id") == id })
	if i < 0 {
		f.fail("ApplicationOverride", fmt.Sprintf("with the id %.64q is missing; for one in ExternalApplicationOverrides, call Join", id))
		return application, sessions
	}
	if own := f.section(overrides[i], "Sessions"); own.element != nil {
		for _, name := range slices.Sorted(maps.Keys(sessions.unread)) {
			if _, repeated := own.unread[name]; !repeated {
				f.ignore(own.path(name), "the override's own Sessions does not inherit it, here or in Shibboleth; repeat it there")
			}
		}
		sessions = own
	}
	return f.sectionOf("ApplicationOverride", inherit(overrides[i], application.element)), sessions
}

// inherit adds what an override takes from the defaults, as far as it is read here.
func inherit(override, defaults *xmltree.Element) *xmltree.Element {
	merged := &xmltree.Element{Attributes: map[string]string{}, Children: slices.Concat(override.Children, defaults.All("Notify"))}
	maps.Copy(merged.Attributes, defaults.Attributes)
	maps.Copy(merged.Attributes, override.Attributes)
	return merged
}
