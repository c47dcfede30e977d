package upstream

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

// cookieNames decides which cookies are kept and which pass. It errs towards
// keeping: pass matches exactly, and keep in any spelling.
type cookieNames struct {
	pass, keep []pattern
	passAll    bool // so there is no kept cookie to forge
}

type pattern struct {
	text   string
	prefix bool
}

func newCookieNames(c Cookies, wrong *mistakes) cookieNames {
	if len(c.Pass) > 0 && len(c.Keep) > 0 {
		wrong.add("Cookies.Pass contradicts Keep, under which all other cookies pass; remove one of them")
	}
	n := cookieNames{patterns("Pass", c.Pass, wrong), patterns("Keep", c.Keep, wrong), slices.Contains(c.Pass, "*")}
	for i, p := range n.keep {
		if n.keep[i].text = foldCookie(p.text); p.prefix {
			n.keep[i].text = strings.TrimLeft(headertext.Fold(p.text), "-")
		}
	}
	return n
}

func patterns(field string, names []string, wrong *mistakes) (list []pattern) {
	for _, name := range names {
		text, prefix := strings.CutSuffix(name, "*")
		if name == "" || strings.ContainsAny(text, "*=;, ") || strings.ContainsFunc(text, unicode.IsControl) {
			wrong.add(`Cookies.%s has %q; give a cookie's name, or the start of one and "*"`, field, name)
		}
		list = append(list, pattern{text, prefix})
	}
	return list
}

// foldCookie also undoes percent-encoding and padding, as some backends do.
// Its result always ends in a hyphen, so that "a_*" matches "a_".
func foldCookie(name string) string {
	if plain, err := url.PathUnescape(name); err == nil {
		name = plain
	}
	return strings.Trim(headertext.Fold(name), "-") + "-"
}

func matches(list []pattern, name string) bool {
	return slices.ContainsFunc(list, func(p pattern) bool {
		return name == p.text || p.prefix && strings.HasPrefix(name, p.text)
	})
}

func (n cookieNames) keeps(name string) bool {
	if len(n.keep) == 0 {
		return !matches(n.pass, name)
	}
	array, _, _ := strings.Cut(name, "[") // PHP reads a[b] as a
	return matches(n.keep, foldCookie(name)) || matches(n.keep, foldCookie(array))
}

// fromBrowser returns the browser's cookies that may go to the backend.
func (n cookieNames) fromBrowser(lines []string, m *reseal.Manager) string {
	passed := make([]string, 0, 16)
	for pair := range strings.SplitSeq(strings.Join(lines, "; "), ";") {
		name, _, _ := strings.Cut(pair, "=")
		if name = trim(name); !m.OwnsCookie(name) && (n.passAll || !n.mayBeKept(name, pair)) {
			passed = append(passed, pair)
		}
	}
	return trim(strings.Join(passed, ";"))
}

// mayBeKept reports whether some backend would find a kept cookie in pair. That
// goes for any without a name: some read "=a=b" as "a=b".
func (n cookieNames) mayBeKept(name, pair string) bool {
	return name == "" || n.keeps(name) || n.hidesKept(pair) || n.quoteHidesKept(pair)
}

// hidesKept reports whether a backend that also splits cookies at commas or
// spaces would find a kept one in pair.
func (n cookieNames) hidesKept(pair string) bool {
	parts := strings.Split(trim(pair), "=")
	return slices.ContainsFunc(parts[:len(parts)-1], func(before string) bool {
		before = strings.TrimRight(before, " \t")
		i := strings.LastIndexAny(before, ", \t")
		return i >= 0 && n.keeps(before[i+1:])
	})
}

var quotedValue = regexp.MustCompile(`^[^=]*=[ \t]*"(?:[^"\\]|\\.)*"`)

// quoteHidesKept is hidesKept for a backend that starts the next cookie right
// after a closing quote.
func (n cookieNames) quoteHidesKept(pair string) bool {
	if !strings.Contains(pair, `"`) {
		return false
	}
	for first := quotedValue.FindString(pair); first != ""; first = quotedValue.FindString(pair) {
		pair = pair[len(first):]
		if name, _, ok := strings.Cut(pair, "="); ok && n.keeps(trim(name)) {
			return true
		}
	}
	return false
}

func setCookieHeader(h http.Header, pairs []string) {
	if h.Del("Cookie"); len(pairs) > 0 {
		h.Set("Cookie", strings.Join(pairs, "; "))
	}
}

func trim(s string) string { return strings.Trim(s, " \t") }
