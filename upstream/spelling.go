package upstream

import "strings"

// isToken reports whether s is what HTTP allows as a method or a name.
func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return !isAlphanumeric(r) && !strings.ContainsRune("!#$%&'*+-.^_`|~", r)
	})
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

// fold gives one form to all the spellings that a backend may take for one name.
// CGI ignores case, and some servers turn all punctuation into underscores.
func fold(name string) string {
	return strings.ToLower(strings.Map(func(r rune) rune {
		if isAlphanumeric(r) {
			return r
		}
		return '-'
	}, name))
}

func trim(s string) string { return strings.Trim(s, " \t") }
