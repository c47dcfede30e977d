package keys

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"
)

const (
	maxFileSize    = 1 << 20
	maxKeys        = 1024
	maxLinesListed = 100
)

var (
	errFileSize = errors.New("larger than 1 MiB; check that this is the key file")
	errKeyCount = errors.New("more than 1024 keys; remove the oldest, as `reseal keys rotate FILE --lifetime DURATION` does")
	errControl  = errors.New("control characters, as from a terminal or from mixed encodings; save the line as plain text")
	errNoColon  = errors.New("no colon; write a key as label:base64, or start a comment with #")
	errColons   = errors.New("more than one colon; put each label:base64 on a line of its own")
	errBase64   = errors.New("the key is not standard base64; copy it whole, with its = padding and without quotes")
)

// Parse reads a key file and returns its keys, oldest first. Material that occurs
// twice counts once, at its last place. A file with no keys is not an error.
//
// The error names each bad line (up to 100) by number, with the fix. It never
// quotes the line, any part of which may be key material.
func Parse(data []byte) ([]*Key, error) {
	doc, err := parseDocument(data)
	if err == nil {
		err = problemsError(doc.badLines())
	}
	if err != nil {
		return nil, fmt.Errorf("keys: %w", err)
	}
	return doc.keys(), nil
}

// A line is a key, a bad line, or else a comment or blank.
type line struct {
	text string // without its ending; may hold material
	key  *Key
	err  error
}

// A document is a key file's lines. It holds material in the clear, so nothing
// long-lived keeps one.
type document struct {
	lines        []line
	unterminated bool // the last line has no newline
}

func parseDocument(data []byte) (document, error) {
	if len(data) > maxFileSize {
		return document{}, errFileSize
	}
	var doc document
	count := 0
	for text := range strings.Lines(newlines.Replace(decodeText(data))) {
		text, terminated := strings.CutSuffix(text, "\n")
		key, err := parseLine(text)
		if key != nil {
			if count++; count > maxKeys {
				return document{}, errKeyCount
			}
		}
		doc.lines = append(doc.lines, line{text, key, err})
		doc.unterminated = !terminated
	}
	return doc, nil
}

var newlines = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// decodeText turns UTF-16 into UTF-8 and drops a byte-order mark. Other bytes
// pass as they are, so a comment in a legacy code page survives an edit.
func decodeText(data []byte) string {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
		return string(data)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	default:
		return strings.TrimPrefix(string(data), "\ufeff")
	}
	units := make([]uint16, len(data)/2, len(data)/2+1)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	if len(data)%2 == 1 {
		units = append(units, unicode.ReplacementChar)
	}
	return strings.TrimPrefix(string(utf16.Decode(units)), "\ufeff")
}

// trim also removes what editors do not show: the byte-order mark of a joined
// file, a zero-width space, and the end-of-file mark of DOS.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\x1a'
	})
}

// parseLine returns neither key nor error for a comment or a blank line.
func parseLine(text string) (*Key, error) {
	text = trim(text)
	if text == "" || text[0] == '#' {
		return nil, nil
	}
	if strings.ContainsAny(text, "\x00\x1b") {
		return nil, errControl
	}
	label, value, found := strings.Cut(text, ":")
	if !found {
		return nil, errNoColon
	}
	value, _, _ = strings.Cut(value, "#")
	if strings.Contains(value, ":") {
		return nil, errColons
	}
	material, err := base64.StdEncoding.DecodeString(trim(value))
	if err != nil {
		return nil, errBase64
	}
	label = trim(label)
	if err := checkKey(label, material); err != nil {
		return nil, err
	}
	return newKey(label, material), nil
}

func (d document) keys() []*Key {
	var list []*Key
	for _, l := range d.lines {
		if l.key != nil {
			list = append(list, l.key)
		}
	}
	return distinct(list)
}

// distinct returns a copy of list in which each material stands once, at its last place.
func distinct(list []*Key) []*Key {
	seen := make(map[ID]bool, len(list))
	var out []*Key
	for _, k := range slices.Backward(list) {
		if !seen[k.id] {
			seen[k.id] = true
			out = append(out, k)
		}
	}
	slices.Reverse(out)
	return out
}

func (d document) badLines() []Problem {
	var bad []Problem
	for i, l := range d.lines {
		if l.err != nil {
			bad = append(bad, Problem{Line: i + 1, Message: l.err.Error()})
		}
	}
	return bad
}

func problemsError(problems []Problem) error {
	var errs []error
	for i, p := range problems {
		if i == maxLinesListed {
			errs = append(errs, fmt.Errorf("and %d more bad lines", len(problems)-i))
			break
		}
		errs = append(errs, errors.New(p.String()))
	}
	return errors.Join(errs...)
}
