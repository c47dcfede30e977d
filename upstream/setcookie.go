package upstream

import (
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/setcookie"
)

// parseSetCookie reads a cookie from the response to a request for requestPath.
func parseSetCookie(line, requestPath string, now time.Time) (cookie, bool) {
	c, ok := setcookie.Parse(line, now)
	if !strings.HasPrefix(c.Path, "/") {
		c.Path = defaultPath(requestPath)
	}
	return cookie{c.Name, c.Value, c.Path, c.Expires}, ok
}

func defaultPath(requestPath string) string {
	if i := strings.LastIndexByte(requestPath, '/'); i > 0 {
		return requestPath[:i]
	}
	return "/"
}
