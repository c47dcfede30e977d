package upstream

import (
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/setcookie"
)

// parseSetCookie reads a cookie from the response to a request for requestPath.
func parseSetCookie(line, requestPath string, now time.Time) (cookie, bool) {
	c, ok := setcookie.Parse(line, now)
	if !strings.HasPrefix(c.Path, "/") {
		c.Path = defaultPath(requestPath)
	}
	return cookie{c.Name, c.Value, c.Path, c.Expires}, ok
}

// isHarmlessNameless reports whether line sets a cookie without a name that cannot
// pass for one of the Manager's. A browser sends "=a=b" back as "a=b".
func isHarmlessNameless(line string, m *reseal.Manager) bool {
	pair, _, _ := strings.Cut(line, ";")
	name, _, _ := strings.Cut(strings.TrimLeft(pair, "= \t"), "=")
	return !m.OwnsCookie(trim(name)) && !strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}

func defaultPath(requestPath string) string {
	if i := strings.LastIndexByte(requestPath, '/'); i > 0 {
		return requestPath[:i]
	}
	return "/"
}
