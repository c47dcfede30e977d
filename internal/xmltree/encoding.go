package xmltree

import (
	"bytes"
	"errors"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

var declaration = regexp.MustCompile(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']*)`)

// ToUTF8 converts a file by its byte-order mark, or else by its declaration.
func ToUTF8(data []byte) ([]byte, error) {
	has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case has("\xef\xbb\xbf"):
		return bytes.TrimLeft(data, "\ufeff"), nil
	case has("\xff\xfe\x00\x00"), has("\x00\x00"), has("<\x00\x00\x00"):
		return nil, errEncoding
	case has("\xff\xfe"), has("<\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case has("\xfe\xff"), has("\x00<"):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	declared := declaration.FindSubmatch(data)
	if declared == nil {
		return data, nil
	}
	switch strings.ToLower(string(declared[1])) {
	case "utf-8", "utf8", "us-ascii", "ascii", "utf-16": // the last has been saved again as UTF-8
		return data, nil
	case "iso-8859-1", "latin1":
		return charmap.ISO8859_1.NewDecoder().Bytes(data)
	case "windows-1252", "cp1252":
		return charmap.Windows1252.NewDecoder().Bytes(data)
	default:
		return nil, errEncoding
	}
}

var errEncoding = errors.New("the encoding is not UTF-8, UTF-16, ISO-8859-1 or Windows-1252; save it as UTF-8")
