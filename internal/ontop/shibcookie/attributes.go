package shibcookie

import (
	"cmp"
	"crypto"
	_ "crypto/md5" // for hashAlg, as are the next three
	_ "crypto/sha1"
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"regexp"
	"strconv"
	"strings"
)

const (
	maxFormatter = 1 << 10

	// maxText bounds the attributes as text, which formatters and aliases multiply.
	maxText = 256 << 10
)

var errText = errors.New("its attributes pass 256 KiB as text, or a formatter 1 KiB")

// An Attribute has its values as the SP shows them to an application.
type Attribute struct {
	ID      string
	Aliases []string
	Values  []string
	Size    int // bytes in the document, before compression
}

func (s *Session) readAttributes(v value) error {
	room := maxText
	for _, a := range v.member("attributes").items {
		if len(a.items) == 0 {
			continue
		}
		values, settings := a.items[0], value{items: a.items[1:]}
		formatter := len(settings.member("_formatter").text)
		if formatter > maxFormatter {
			return errText
		}
		show := shower(a.name, settings)
		if show == nil {
			continue // as an SP does that lacks a type's plug-in
		}
		attribute := Attribute{ID: values.name, Size: a.size}
		for _, alias := range settings.member("aliases").items {
			attribute.Aliases = append(attribute.Aliases, alias.text)
		}
		for _, item := range values.items {
			text := show(item)
			// A formatter costs time for each value, even if it yields nothing.
			if room -= formatter + (len(text)+1)*(len(attribute.Aliases)+1); room < 0 {
				return errText
			}
			attribute.Values = append(attribute.Values, text)
		}
		s.Attributes = append(s.Attributes, attribute)
	}
	return nil
}

// shower returns how an attribute's values become text, or nil if that is unknown.
func shower(kind string, settings value) func(value) string {
	formatter := settings.member("_formatter").text
	switch kind {
	case "", "Simple", "Binary":
		return func(v value) string { return v.text }
	case "XML":
		return func(v value) string { return base64.StdEncoding.EncodeToString([]byte(v.text)) }
	case "Scoped":
		delimiter := "@"
		if code, err := strconv.Atoi(settings.member("_delimeter").text); err == nil {
			delimiter = string([]byte{byte(code)})
		}
		return func(v value) string { return v.item(0).text + delimiter + v.item(1).text }
	case "NameID":
		return nameIDShower(cmp.Or(formatter, "$Name!!$NameQualifier!!$SPNameQualifier"), settings.member("_hashalg").text)
	case "Extensible":
		return func(v value) string {
			return expand(formatter, pathTag, func(path string) string {
				if path == "_string" && v.kind == "string" {
					return v.text
				}
				return cmp.Or(v.at(path).text, v.at(path).member("_string").text)
			})
		}
	default:
		return nil
	}
}

var hashes = map[string]crypto.Hash{
	"MD5": crypto.MD5, "SHA1": crypto.SHA1, "SHA224": crypto.SHA224,
	"SHA256": crypto.SHA256, "SHA384": crypto.SHA384, "SHA512": crypto.SHA512,
}

func nameIDShower(formatter, algorithm string) func(value) string {
	hash, hashed := hashes[strings.ToUpper(strings.ReplaceAll(algorithm, "-", ""))]
	if algorithm != "" && !hashed {
		return nil
	}
	return func(v value) string {
		text := strings.Trim(expand(formatter, fieldTag, func(field string) string {
			switch field {
			case "Name", "Format", "NameQualifier", "SPNameQualifier", "SPProvidedID":
				return v.member(field).text
			default:
				return field
			}
		}), " \t\r\n")
		if !hashed {
			return text
		}
		h := hash.New()
		h.Write([]byte(text))
		return hex.EncodeToString(h.Sum(nil))
	}
}

// In a formatter, $ is followed by a tag, or by a character that stands for itself.
var (
	fieldTag = regexp.MustCompile(`(?s)\$(?:(\w+)|(.?))`)
	pathTag  = regexp.MustCompile(`(?s)\$(?:([\w.\[\]-]+)|(.?))`)
)

// expand stops filling in tags once the text is too long to be accepted.
func expand(formatter string, tag *regexp.Regexp, fill func(string) string) string {
	size := 0
	return tag.ReplaceAllStringFunc(formatter, func(match string) string {
		parts := tag.FindStringSubmatch(match)
		if parts[1] == "" || size > maxText {
			return parts[2]
		}
		text := fill(parts[1])
		size += len(text)
		return text
	})
}
