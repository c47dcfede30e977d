package gateway

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAPassiveRouteAndTheSessionPageAreNoUse(t *testing.T) {
	const routes = `allow: all
trusted_proxies: 192.0.2.1
routes: [{path: /poll, passive: true}, {path: /poll/below, level: 1}, {path: /poll/send, passive: false}, {path: /poll/token, pass_token: true}]`
	for name, x := range map[string]struct {
		text  string
		pass  passage
		paths map[string]bool // whether each is a use
	}{
		"proxy": {"upstream: BACKEND\n" + routes, proxied, map[string]bool{
			"/poll": false, "/poll/below": false, "/poll/token": false, sessionPath: false, "/poll/send": true, "/polling": true,
		}},
		"nginx":            {routes, askedByNginx, map[string]bool{"/poll?a=1": false, "/": true}},
		"no passive route": {forAll, proxied, map[string]bool{sessionPath: false, "/poll": true}},
	} {
		for path, isUse := range x.paths {
			t.Run(name+path, func(t *testing.T) {
				c := newCluster(t, x.text)
				b := c.user("user1")
				for range 2 {
					c.wait(25 * time.Minute)
					x.pass.expect(t, http.StatusOK, b, path)
				}
				c.wait(11 * time.Minute)
				for range c.nodes {
					assert.Equal(t, isUse, b.get(sessionPath).status == http.StatusOK)
				}
			})
		}
	}
}
