package shareurl

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
)

// take removes parameters that are spellings of one, and returns a value, or "".
func take(query url.Values, names ...string) (value string) {
	for _, name := range names {
		if values := query[name]; len(values) > 0 {
			value = values[len(values)-1]
		}
		query.Del(name)
	}
	return value
}

// A refusal lists parameters that cannot be honoured, and that an error may name.
type refusal struct {
	names  string // with spaces between them
	advice string
}

func refuse(query url.Values, refusals []refusal) error {
	for _, r := range refusals {
		for name := range strings.FieldsSeq(r.names) {
			if query.Has(name) {
				return fmt.Errorf("the parameter %s is not supported: %s", name, r.advice)
			}
		}
	}
	return nil
}

// allow refuses all other parameters.
func allow(query url.Values, names ...string) error {
	for name := range query {
		if !slices.Contains(names, name) {
			return fmt.Errorf("the URL has an unknown parameter: the known ones are %s", strings.Join(names, ", "))
		}
	}
	return nil
}

// storeOptions are the parameters that every database takes.
type storeOptions struct {
	prefix         string // "" for the default
	disableCleanup bool
	mustExist      bool
}

func (r request) takeStoreOptions(query url.Values) (storeOptions, error) {
	// An empty prefix is more likely an unset variable than a wish for the default.
	if slices.Contains(query["prefix"], "") {
		return storeOptions{}, errors.New("prefix is empty")
	}
	cleanup := take(query, "cleanup")
	if cleanup != "" && cleanup != "on" && cleanup != "off" {
		return storeOptions{}, errors.New("cleanup takes on or off")
	}
	return storeOptions{prefix: take(query, "prefix"), disableCleanup: cleanup == "off" || r.existing, mustExist: r.existing}, nil
}
