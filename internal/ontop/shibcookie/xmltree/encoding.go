package xmltree

import (
	"bytes"
	"errors"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var (
	declaration = regexp.MustCompile(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']*)`)
	errEncoding = errors.New("the declared encoding is not supported; save it as UTF-8")
)

// toUTF8 converts a file by its first bytes, or else by its declaration.
func toUTF8(data []byte) ([]byte, error) {
	data = bytes.TrimLeft(data, "\ufeff")
	has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case has("\xff\xfe\x00\x00"), has("<\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder().Bytes(data)
	case has("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM).NewDecoder().Bytes(data)
	case has("\xff\xfe"), has("<\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case has("\xfe\xff"), has("\x00<"):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	// All code pages of a family spell the declaration alike.
	legible := data
	if has("\x4c\x6f\xa7\x94") { // "<?xm" in EBCDIC
		legible, _ = charmap.CodePage037.NewDecoder().Bytes(data) // every byte has a meaning
	}
	declared := declaration.FindSubmatch(legible)
	if declared == nil {
		return legible, nil
	}
	name := strings.ToLower(string(declared[1]))
	switch name {
	case "utf-8", "utf8", "us-ascii", "ascii", "utf-16": // the last has been saved again as UTF-8
		return data, nil
	}
	if e := encodingNamed(name); e != nil {
		return e.NewDecoder().Bytes(data)
	}
	// An unknown encoding does not matter to a file in ASCII, short of UTF-7's escape.
	if bytes.ContainsFunc(legible, func(r rune) bool { return r >= utf8.RuneSelf || r == '+' && strings.HasSuffix(name, "-7") }) {
		return nil, errEncoding
	}
	return legible, nil
}

func encodingNamed(name string) encoding.Encoding {
	if e, _ := ianaindex.IANA.Encoding(name); e != nil {
		return e
	}
	e, _ := htmlindex.Get(name)
	return e
}
