package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/duration"
)

// maxValues bounds a file, whose aliases can multiply its size.
const maxValues = 100_000

// A decoder puts YAML into settings. It quotes no value in an error, since a slip can
// put a secret anywhere.
type decoder struct {
	*origins
	flag   string // the origin of all values, if they are not the file's
	dir    string
	values int
}

// A shorthand is a mapping that may also be written as a value, or a list of them.
type shorthand interface {
	// expand returns the mapping.
	expand(n *yaml.Node) (*yaml.Node, error)
}

func mapping(name string, value *yaml.Node) *yaml.Node {
	return &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{{Kind: yaml.ScalarNode, Value: name, Line: value.Line}, value}}
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

func (d *decoder) note(path string, n *yaml.Node) {
	d.given[path] = cmp.Or(d.flag, fmt.Sprintf("%s:%d", d.file, n.Line))
}

// decodeAt replaces the setting at path, and makes those around it as needed.
func (d *decoder) decodeAt(n *yaml.Node, v reflect.Value, path string) {
	at := ""
	for step := range strings.SplitSeq(path, ".") {
		name, first := strings.CutSuffix(step, "[0]")
		fields := settingsOf(allocate(v).Type())
		v = allocate(v).FieldByIndex(fields[slices.IndexFunc(fields, func(f reflect.StructField) bool { return f.Name == name })].Index)
		if first && v.Len() == 0 {
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		}
		if at = join(at, step); first {
			v = v.Index(0)
		}
		d.given[at] = cmp.Or(d.given[at], d.flag)
	}
	d.note(path, n)
	d.decode(n, v, path)
}

func allocate(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Pointer && v.IsNil() {
		v.Set(reflect.New(v.Type().Elem()))
	}
	return reflect.Indirect(v)
}

func (d *decoder) decode(n *yaml.Node, v reflect.Value, path string) {
	if d.values++; d.values > maxValues {
		d.wrong("", "has more than 100,000 values; use fewer aliases")
		return
	}
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if isNull(n) || n.Kind != yaml.ScalarNode && len(n.Content) == 0 && !slices.Contains(mayBeEmpty, lastName(path)) {
		d.wrong(path, "has no value; give one, or remove it")
		return
	}
	v = allocate(v)
	if short, ok := reflect.TypeAssert[shorthand](v.Addr()); ok && n.Kind != yaml.MappingNode {
		var err error
		if n, err = short.expand(n); err != nil {
			d.wrong(path, err.Error())
			return
		}
	}
	switch kind := v.Kind(); {
	case kind == reflect.Slice:
		d.list(n, v, path)
	case (kind == reflect.Struct || kind == reflect.Map) && n.Kind != yaml.MappingNode:
		d.wrong(path, "takes lines of the form NAME: VALUE, indented below it")
	case kind == reflect.Struct || kind == reflect.Map:
		d.mapping(n, v, path)
	case n.Kind != yaml.ScalarNode:
		d.wrong(path, "takes a single value; put it in quotes if it has brackets or ': '")
	default:
		if err := d.scalar(strings.TrimSpace(n.Value), v, lastName(path)); err != nil {
			d.wrong(path, err.Error())
		}
	}
}

// mayBeEmpty are the file itself, and the lists that say something by being empty.
var mayBeEmpty = []string{"", "authn_contexts", "scopes"}

// list takes a single element for a list of one.
func (d *decoder) list(n *yaml.Node, v reflect.Value, path string) {
	elements := n.Content
	if n.Kind != yaml.SequenceNode {
		elements = []*yaml.Node{n}
	}
	v.Set(reflect.MakeSlice(v.Type(), len(elements), len(elements)))
	for i, e := range elements {
		d.note(element(path, i), e)
		d.decode(e, v.Index(i), element(path, i))
	}
}

// plainName is one that is safe to show: a slip can put a secret before a colon too.
var plainName = regexp.MustCompile(`^[A-Za-z_<][A-Za-z_< -]{0,39}\d?[a-z_]{0,12}$`)

func (d *decoder) mapping(n *yaml.Node, v reflect.Value, path string) {
	var fields []reflect.StructField
	if v.Kind() == reflect.Struct {
		fields = settingsOf(v.Type())
	} else {
		v.Set(reflect.MakeMap(v.Type()))
	}
	seen, isSecret := map[string]bool{}, slices.ContainsFunc(fields, func(f reflect.StructField) bool { return f.Name == "env" })
	for pair := range slices.Chunk(n.Content, 2) {
		name, at := pair[0].Value, join(path, pair[0].Value)
		i := slices.IndexFunc(fields, func(f reflect.StructField) bool { return f.Name == name })
		if isSecret && i < 0 {
			d.wrong(path, "has an unknown source; "+secretForms)
			continue
		}
		if pair[0].Kind != yaml.ScalarNode || name == "" || len(name) > 1024 || fields != nil && i < 0 && !plainName.MatchString(name) {
			d.note(join(path, "?"), pair[0])
			d.wrong(join(path, "?"), "is not a name; put the value in quotes if it has ': '")
			continue
		}
		switch d.note(at, pair[0]); {
		case seen[name]:
			d.wrong(at, "is given twice; remove one")
		case name == "<<":
			d.wrong(at, "is a merge, which is not supported; write the settings out, or let the route inherit them")
		case fields == nil:
			value := reflect.New(v.Type().Elem()).Elem()
			d.decode(pair[1], value, at)
			v.SetMapIndex(reflect.ValueOf(name), value)
		case i < 0:
			d.wrong(at, "is not a setting; "+advice(name, fields))
		default:
			d.decode(pair[1], v.FieldByIndex(fields[i].Index), at)
		}
		seen[name] = true
	}
}

// words are the values of the types that have names for them.
var words = map[reflect.Type]map[string]int64{
	reflect.TypeFor[http.SameSite](): {"lax": int64(http.SameSiteLaxMode), "strict": int64(http.SameSiteStrictMode), "none": int64(http.SameSiteNoneMode)},
	reflect.TypeFor[slog.Level]():    {"debug": int64(slog.LevelDebug), "info": int64(slog.LevelInfo), "warn": int64(slog.LevelWarn), "error": int64(slog.LevelError)},
	reflect.TypeFor[time.Duration](): {"off": int64(reseal.Off), "always": int64(reseal.Always)},
}

var switches = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

func (d *decoder) scalar(text string, v reflect.Value, name string) error {
	word, named := words[v.Type()][strings.ToLower(text)]
	switch {
	case text == "":
		return errors.New("is empty; give a value, or remove it")
	case named && (word != int64(reseal.Always) || name == "reread"):
		v.SetInt(word)
	case v.Type() == reflect.TypeFor[time.Duration]():
		parsed, err := duration.Parse(text)
		if v.SetInt(int64(parsed)); err != nil {
			return fmt.Errorf("%w; remove it for the default", err)
		}
	case words[v.Type()] != nil:
		return errors.New("takes one of " + strings.Join(slices.Sorted(maps.Keys(words[v.Type()])), ", "))
	case v.Kind() == reflect.Bool:
		on, ok := switches[strings.ToLower(text)]
		if v.SetBool(on); !ok {
			return errors.New("takes true or false")
		}
	case v.Kind() == reflect.Int:
		n, err := strconv.Atoi(strings.ReplaceAll(text, "_", ""))
		if v.SetInt(int64(n)); err != nil {
			return errors.New("takes a whole number, such as 100")
		}
	case v.Type() == reflect.TypeFor[file]() && !filepath.IsAbs(text):
		v.SetString(filepath.Join(d.dir, text))
	default:
		v.SetString(text)
	}
	return nil
}
