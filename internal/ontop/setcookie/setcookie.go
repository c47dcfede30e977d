// Package setcookie reads a Set-Cookie line as a browser does. net/http is
// stricter: it refuses values such as JSON, and dates that delete a cookie.
package setcookie

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxAge  = 400 * 24 * 60 * 60 // seconds, as in browsers
	longAgo = 1                  // the expiry of a deletion
)

// A Cookie has the attributes that say which cookie it is, and how long it lasts.
type Cookie struct {
	Name, Value  string
	Domain, Path string // as written, or ""
	Expires      int64  // Unix seconds, or 0 to end with the browser
}

// Expired reports whether the cookie is a deletion.
func (c Cookie) Expired(now time.Time) bool { return c.Expires != 0 && c.Expires <= now.Unix() }

// Parse follows RFC 6265, section 5.2. It also refuses control characters.
func Parse(line string, now time.Time) (c Cookie, ok bool) {
	pair, attributes, _ := strings.Cut(line, ";")
	name, value, ok := strings.Cut(pair, "=")
	c = Cookie{Name: trim(name), Value: trim(value)}
	if !ok || c.Name == "" || strings.ContainsFunc(line, isControl) {
		return Cookie{}, false
	}
	var byAge int64
	for attribute := range strings.SplitSeq(attributes, ";") {
		key, text, _ := strings.Cut(attribute, "=")
		switch text = trim(text); strings.ToLower(trim(key)) {
		case "domain":
			c.Domain = text
		case "path":
			c.Path = text
		case "expires":
			if t, ok := parseDate(text); ok {
				c.Expires = max(t.Unix(), longAgo)
			}
		case "max-age":
			seconds, err := strconv.ParseInt(text, 10, 64)
			if errors.Is(err, strconv.ErrSyntax) || text[0] == '+' {
				continue
			}
			if byAge = longAgo; seconds > 0 {
				byAge = now.Unix() + min(seconds, maxAge)
			}
		}
	}
	if byAge != 0 {
		c.Expires = byAge
	}
	return c, true
}

var (
	dateToken = regexp.MustCompile(`[^\t\x20-\x2f\x3b-\x40\x5b-\x60\x7b-\x7e]+`)
	dateTime  = regexp.MustCompile(`^(\d\d?):(\d\d?):(\d\d?)(?:\D|$)`)
	dateDay   = regexp.MustCompile(`^(\d\d?)(?:\D|$)`)
	dateMonth = regexp.MustCompile(`^(` + strings.Join(months, "|") + `)`)
	dateYear  = regexp.MustCompile(`^(\d{2,4})(?:\D|$)`)

	months = strings.Fields("jan feb mar apr may jun jul aug sep oct nov dec")
)

// parseDate follows RFC 6265, section 5.1.1: each token fills the first empty
// field that it fits.
func parseDate(text string) (time.Time, bool) {
	var fields [4][]string
	for _, token := range dateToken.FindAllString(strings.ToLower(text), 32) {
		for i, form := range [...]*regexp.Regexp{dateTime, dateDay, dateMonth, dateYear} {
			if fields[i] == nil {
				if fields[i] = form.FindStringSubmatch(token); fields[i] != nil {
					break
				}
			}
		}
	}
	if slices.ContainsFunc(fields[:], func(f []string) bool { return f == nil }) {
		return time.Time{}, false
	}
	number := func(field, part int) int {
		n, _ := strconv.Atoi(fields[field][part]) // one to four digits
		return n
	}
	hour, minute, second := number(0, 1), number(0, 2), number(0, 3)
	day, month, year := number(1, 1), slices.Index(months, fields[2][1])+1, number(3, 1)
	if year < 70 {
		year += 2000
	} else if year < 100 {
		year += 1900
	}
	t := time.Date(year, time.Month(month), day, hour, minute, second, 0, time.UTC)
	return t, year > 1600 && t.Day() == day && hour < 24 && minute < 60 && second < 60
}

func trim(s string) string { return strings.Trim(s, " \t") }

func isControl(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }
