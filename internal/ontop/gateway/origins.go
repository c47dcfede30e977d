package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// maxMistakes bounds an error.
const maxMistakes = 50

// origins knows where each setting was given, and collects the mistakes in them. A
// path names a setting, as "routes[1].allow" does.
type origins struct {
	file     string
	given    map[string]string // by path: "FILE:LINE", or a flag
	flags    map[string]string // by path: the flag for it, given or not
	mistakes []string
	doubts   []string
}

func (o *origins) has(path string) bool { return o.given[path] != "" }

func (o *origins) isFlag(path string) bool { return strings.HasPrefix(o.given[path], "--") }

func join(path, name string) string { return strings.Trim(path+"."+name, ".") }

// wrong notes a mistake. The text goes on from the setting's name, and ends with the fix.
func (o *origins) wrong(path, text string) {
	line := o.place(path) + text
	if !strings.HasPrefix(text, ":") {
		line = o.place(path) + " " + text
	}
	if len(o.mistakes) < maxMistakes && !slices.Contains(o.mistakes, line) {
		o.mistakes = append(o.mistakes, line)
	}
}

func (o *origins) when(wrong bool, path, text string) {
	if wrong {
		o.wrong(path, text)
	}
}

// doubt notes a setting that works, but may lose protection.
func (o *origins) doubt(doubtful bool, path, text string) {
	if line := o.place(path) + " " + text; doubtful && len(o.doubts) < maxMistakes && !slices.Contains(o.doubts, line) {
		o.doubts = append(o.doubts, line)
	}
}

// failed notes err, if there is one, and reports whether there was.
func (o *origins) failed(path string, err error) bool {
	if err != nil {
		o.wrong(path, ": "+err.Error())
	}
	return err != nil
}

// place names a setting, with the line that gives it or else that of the setting around it.
func (o *origins) place(path string) string {
	for at := path; at != ""; at = at[:max(0, strings.LastIndexAny(at, ".["))] {
		switch origin := cmp.Or(o.given[at], o.flags[at]); {
		case o.file != "" && !o.has(at):
		case strings.HasPrefix(origin, "--") && (at == path || o.flags[at] != ""):
			return origin
		case origin != "" && !strings.HasPrefix(origin, "--"):
			return origin + ": " + path
		}
	}
	return strings.Trim(o.file+": "+path, ": ")
}

func (o *origins) err() error {
	if len(o.mistakes) == 0 {
		return nil
	}
	return errors.New(strings.Join(o.mistakes, "\n"))
}

var (
	configError = regexp.MustCompile(`^[\w/]+: Config\.([\w.\[\]]*[\w\]]) ?(.*)`)
	goName      = regexp.MustCompile(`"[^"]*"|\b[A-Z]\w*[a-z]\w*(\.[A-Z]\w+)*`)
	goValues    = strings.NewReplacer(
		"Sharing.Stores", "share", "reseal.Off", "off", "reseal.Always", "always", "5*time.Minute", "5m", "5*time.Second", "5s", "time.Minute", "1m",
		"http.SameSiteLaxMode", "lax", "http.SameSiteStrictMode", "strict", "http.SameSiteNoneMode", "none",
		"Policy.", "", ", or 0 for the default", "",
	)
)

// blame notes the errors of a package's New, in the file's words. Their Config is the
// setting at path, and moved gives the paths of its parts that lie elsewhere.
func (o *origins) blame(path string, err error, moved map[string]string) {
	for line := range strings.Lines(err.Error()) {
		match := configError.FindStringSubmatch(strings.TrimSpace(line))
		if match == nil {
			o.wrong(path, ": "+inFileWords(strings.TrimPrefix(strings.TrimSpace(line), "reseal: ")))
			continue
		}
		field := snakeCase(match[1])
		at := join(path, field)
		for from, to := range moved {
			if rest, ok := strings.CutPrefix(field, from); ok {
				at = to + rest
			}
		}
		o.wrong(at, inFileWords(match[2]))
	}
}

func inFileWords(text string) string {
	return goName.ReplaceAllStringFunc(goValues.Replace(text), func(word string) string {
		first, _, _ := strings.Cut(word, ".")
		if !settingNames()[snakeCase(first)] {
			return word
		}
		return snakeCase(word)
	})
}

// inherit copies into the struct at path the settings that were not given there.
func inherit[T rules | sessionSettings](o *origins, path string, to *T, from T) {
	o.inherit(path, reflect.ValueOf(to).Elem(), reflect.ValueOf(from))
}

func (o *origins) inherit(path string, to, from reflect.Value) {
	for _, f := range settingsOf(to.Type()) {
		switch at := join(path, f.Name); {
		case !o.has(at):
			to.FieldByIndex(f.Index).Set(from.FieldByIndex(f.Index))
		case f.Type.Kind() == reflect.Struct:
			o.inherit(at, to.FieldByIndex(f.Index), from.FieldByIndex(f.Index))
		}
	}
}

func element(path string, i int) string { return fmt.Sprintf("%s[%d]", path, i) }
