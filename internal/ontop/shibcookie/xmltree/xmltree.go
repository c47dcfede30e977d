// Package xmltree reads a small XML document into a tree, within limits and
// with no DTD, and so no entities but XML's own five.
package xmltree

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strings"
)

// limits bound a document. The caller bounds its length.
type limits struct {
	depth, elements int
	attributes      int // of one element
}

// The limits of [Parse].
const (
	MaxDepth      = 32
	MaxElements   = 20_000
	MaxAttributes = 128 // of one element
)

// An Element has local names only. The methods of a nil Element find nothing.
type Element struct {
	Name       string
	Attributes map[string]string // those in no namespace
	Children   []*Element
	Text       string
	Size       int // bytes in the document
}

// Attribute returns the value of an attribute, or "".
func (e *Element) Attribute(name string) string {
	if e == nil {
		return ""
	}
	return e.Attributes[name]
}

// All returns the children that have a name.
func (e *Element) All(name string) []*Element {
	if e == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(e.Children), func(c *Element) bool { return c.Name != name })
}

// Child returns the first child that has a name, or nil.
func (e *Element) Child(name string) *Element {
	if all := e.All(name); len(all) > 0 {
		return all[0]
	}
	return nil
}

// Parse returns the root of a document in UTF-8, whatever encoding it declares.
// An error gives the line and never quotes it, since it may hold a secret.
func Parse(data []byte) (*Element, error) {
	return parse(data, data, limits{MaxDepth, MaxElements, MaxAttributes})
}

var (
	newlines   = strings.NewReplacer("\r\n", "\n", "\r", "\n")
	whiteSpace = strings.NewReplacer("\n", " ", "\t", " ")
	version11  = regexp.MustCompile(`^(<\?xml +version *= *["']1\.)1`)
)

// ParseFile is [Parse] for an administrator's file, in any encoding and with
// any number of elements. Tabs and line ends become spaces, as XML demands for
// attribute values and encoding/xml omits. It does that to Text as well.
func ParseFile(data []byte) (*Element, error) {
	data, err := toUTF8(data)
	if err != nil {
		return nil, err
	}
	lines := newlines.Replace(string(data))
	flat := version11.ReplaceAllString(whiteSpace.Replace(lines), "${1}0") // encoding/xml takes only 1.0
	return parse([]byte(flat), []byte(lines), limits{depth: 10_000, elements: math.MaxInt, attributes: math.MaxInt})
}

// parse counts an error's line in lines, which is as long as data.
func parse(data, lines []byte, l limits) (*Element, error) {
	d := xml.NewDecoder(bytes.NewReader(data))
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	b := builder{limits: l}
	for {
		start := d.InputOffset()
		token, err := d.Token()
		switch {
		case errors.Is(err, io.EOF) && b.root != nil:
			return b.root, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("there is no XML element")
		case err != nil:
			err = unquoted(err)
		default:
			err = b.add(token, int(start), int(d.InputOffset()))
		}
		if err != nil {
			line := 1 + bytes.Count(lines[:d.InputOffset()], []byte("\n"))
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
	}
}

func unquoted(err error) error {
	switch text := err.Error(); {
	case strings.Contains(text, "entity"):
		return errors.New("an unknown entity; write & as &amp;")
	case strings.Contains(text, "UTF-8"):
		return errors.New("not UTF-8; save it as UTF-8")
	case strings.Contains(text, "EOF"):
		return errors.New("the XML is cut short")
	default:
		return errors.New("the XML is not well-formed")
	}
}

type builder struct {
	limits
	root  *Element
	open  []unfinished
	count int
}

type unfinished struct {
	element *Element
	text    []byte
	start   int
}

func (b *builder) add(token xml.Token, start, end int) error {
	last := len(b.open) - 1
	switch token := token.(type) {
	case xml.Directive:
		return errors.New("a DTD is not allowed; remove it")
	case xml.StartElement:
		return b.begin(token, start)
	case xml.EndElement:
		u := b.open[last]
		u.element.Text, u.element.Size, b.open = string(u.text), end-u.start, b.open[:last]
	case xml.CharData:
		if last >= 0 {
			b.open[last].text = append(b.open[last].text, token...)
		} else if len(bytes.TrimSpace(token)) > 0 {
			return errors.New("text outside the root element")
		}
	}
	return nil
}

func (b *builder) begin(token xml.StartElement, start int) error {
	switch b.count++; {
	case len(b.open) == b.depth:
		return fmt.Errorf("nested more than %d deep", b.depth)
	case b.count > b.elements:
		return fmt.Errorf("more than %d elements", b.elements)
	case len(token.Attr) > b.attributes:
		return fmt.Errorf("an element has more than %d attributes", b.attributes)
	case len(b.open) == 0 && b.root != nil:
		return errors.New("a second root element")
	}
	e := &Element{Name: token.Name.Local}
	for _, a := range token.Attr {
		if a.Name.Space != "" || a.Name.Local == "xmlns" {
			continue
		}
		if _, twice := e.Attributes[a.Name.Local]; twice {
			return errors.New("an element has one attribute twice")
		}
		if e.Attributes == nil {
			e.Attributes = map[string]string{}
		}
		e.Attributes[a.Name.Local] = a.Value
	}
	if b.root == nil {
		b.root = e
	} else {
		parent := b.open[len(b.open)-1].element
		parent.Children = append(parent.Children, e)
	}
	b.open = append(b.open, unfinished{element: e, start: start})
	return nil
}
