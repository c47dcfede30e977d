package gateway

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/reseal-go/reseal/internal/core/textfile"
)

// A Config is the gateway's settings, and where each came from.
type Config struct {
	settings
	origins
	getenv func(string) string
}

// A Flag is a setting from the command line. It takes the place of the file's.
type Flag struct {
	Name   string   // such as "--listen"
	Path   string   // such as "tls.key", or "providers[0].oidc.issuer"
	Values []string // none if the flag was not given; it is then named as the way to give the setting
}

// Load reads the file at path, unless that is empty, and then the flags. The error has
// a line for each mistake, with its place and its fix.
func Load(path string, flags []Flag, getenv func(string) string) (*Config, error) {
	var text string
	if path != "" {
		data, err := textfile.Read(path)
		if err != nil {
			return nil, fmt.Errorf("--config: %w", err)
		}
		text = textfile.Plain(data)
	}
	return parse(path, text, flags, getenv)
}

func parse(path, text string, flags []Flag, getenv func(string) string) (*Config, error) {
	c := &Config{getenv: getenv, origins: origins{file: path, given: map[string]string{}, flags: map[string]string{}}}
	root, err := parseYAML(text)
	if err != nil {
		return nil, syntaxError(path, text, err)
	}
	d := decoder{origins: &c.origins, dir: filepath.Dir(path)}
	d.decode(root, reflect.ValueOf(&c.settings).Elem(), "")
	for _, f := range flags {
		if c.flags[f.Path] = f.Name; len(f.Values) > 0 {
			d = decoder{origins: &c.origins, flag: f.Name}
			d.decodeAt(flagNode(f.Values), reflect.ValueOf(&c.settings).Elem(), f.Path)
		}
	}
	return c, c.err()
}

func parseYAML(text string) (*yaml.Node, error) {
	var document, second yaml.Node
	in := yaml.NewDecoder(strings.NewReader(text))
	if err := in.Decode(&document); errors.Is(err, io.EOF) {
		return &yaml.Node{Kind: yaml.MappingNode}, nil
	} else if err != nil {
		return nil, err
	}
	switch err := in.Decode(&second); {
	case err == nil && !isNull(second.Content[0]):
		return nil, fmt.Errorf("yaml: line %d: a second document starts here; remove the ---", second.Line)
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case isNull(document.Content[0]):
		return &yaml.Node{Kind: yaml.MappingNode}, nil
	}
	return document.Content[0], nil
}

var (
	syntaxPlace = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	quotedWord  = regexp.MustCompile(`'[^']{2,}' `) // an unknown anchor, which may be a password that starts with "*"
	leadingTab  = regexp.MustCompile(`(?m)^ *\t[ \t]*[^#\s]`)
)

func syntaxError(path, text string, err error) error {
	place, problem := path, quotedWord.ReplaceAllString(syntaxPlace.ReplaceAllString(err.Error(), ""), "")
	if match := syntaxPlace.FindStringSubmatch(err.Error()); match != nil && match[1] != "" {
		place += ":" + match[1]
	}
	switch tab := leadingTab.FindStringIndex(text); {
	case tab != nil:
		return fmt.Errorf("%s:%d: the line is indented with a tab; YAML takes only spaces", path, 1+strings.Count(text[:tab[0]], "\n"))
	case strings.Contains(problem, "UTF-8"):
		return fmt.Errorf("%s: the file is not Unicode text; save it as UTF-8", path)
	case strings.Contains(problem, ";"):
		return fmt.Errorf("%s: %s", place, problem)
	}
	return fmt.Errorf("%s: %s; check the indentation from here on, and put a value with ': ', or that starts with punctuation, in quotes", place, problem)
}

func flagNode(values []string) *yaml.Node {
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, v := range values {
		list.Content = append(list.Content, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: v})
	}
	if len(values) == 1 {
		return list.Content[0]
	}
	return list
}
