package released

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

// A gatewayScenario is a story of two gateways, of which a acts first.
type gatewayScenario func(t *testing.T, d *deployment, a, b *gateway)

var gatewayScenarios = map[string]gatewayScenario{
	"identity headers": identityHeaders, "deep link": deepLink, "choice of provider": choiceOfProvider,
	"kept form": keptForm, "lost pending login": lostPendingLogin, "step-up": gatewayStepUp,
	"passed token": passedToken, "refreshed token": refreshedToken, "parallel refresh": parallelRefresh,
	"kept cookies": keptCookies, "chosen backend": chosenBackend,
	"OIDC logout": oidcLogout, "SAML logout": samlLogout, "back-channel logout": backChannelLogout,
}

func TestRule28ForTheGateway(t *testing.T) {
	besideEach(t, laterReleases(t), func(t *testing.T, release build) {
		for name, setUp := range map[string]struct {
			backEnd backEnd
			stored  bool
		}{
			"gossip": {backEnd: gossipViaFirst}, "Redis": {backEnd: redis}, "SQLite": {backEnd: sqlite},
			"stored in Postgres": {func(t *testing.T) func() string { return postgres(t)(t) }, true},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				d := newDeployment(t, release, setUp.backEnd, setUp.stored)
				old, current := d.start(t, release), d.start(t, today)
				d.play(t, old, current)
				d.play(t, current, old)
			})
		}
	})
}

// A deployment is one configuration file, and the servers that it names.
type deployment struct {
	dir     string
	nextURL func() string
	oidc    *oidcProvider
	saml    *samlProvider
	users   int
}

func newDeployment(t *testing.T, release build, b backEnd, stored bool) *deployment {
	dir := newSettingsFolder(t, release.String())
	d := &deployment{dir: dir, nextURL: b(t), oidc: newOIDCProvider(t), saml: newSAMLProvider(t, dir)}
	app := httptest.NewServer(http.HandlerFunc(application))
	t.Cleanup(app.Close)
	text := strings.NewReplacer("$ISSUER", d.oidc.Issuer, "$IDP", d.saml.url, "$APP", app.URL).Replace(readFile(t, dir, "cluster.yaml"))
	if stored {
		text += "  storage: {store: {env: BACK_END}}\n"
	}
	writeFile(t, dir, "gateway.yaml", []byte(text))
	return d
}

// start adds a gateway that runs until t ends.
func (d *deployment) start(t *testing.T, b build) *gateway {
	t.Helper()
	g, private := &gateway{b, testproc.FreeAddr(t)}, testproc.FreeAddr(t)
	testproc.Start(t, testproc.Command{
		Path: command(t, b), Args: []string{"serve", "--config", "gateway.yaml", "--listen", g.addr, "--private-listen", private},
		Dir: d.dir, Env: []string{"BACK_END=" + d.nextURL()}, Addr: g.addr,
	})
	await(t, "the "+b.String()+" gateway is ready", func() bool {
		p, err := newVisitor(t, "probe").fetch(g, "http://"+private+"/readyz", nil)
		return err == nil && p.status == http.StatusOK
	})
	return g
}

func (d *deployment) play(t *testing.T, a, b *gateway) {
	for _, name := range slices.Sorted(maps.Keys(gatewayScenarios)) {
		t.Run(name+"/"+a.build.String()+" first", func(t *testing.T) {
			d.oidc.setTokenLife(time.Hour)
			gatewayScenarios[name](t, d, a, b)
		})
	}
}

// newVisitor returns one whose name the deployment has not seen.
func (d *deployment) newVisitor(t *testing.T) *visitor {
	d.users++
	return newVisitor(t, "user"+strconv.Itoa(d.users))
}

// received is a request as the application got it. Its path starts with that of the backend.
type received struct {
	URI    string
	Header http.Header
}

// application answers with the request, and sets the cookies that the query names.
func application(w http.ResponseWriter, r *http.Request) {
	w.Header()["Set-Cookie"] = r.URL.Query()["set"]
	_ = json.NewEncoder(w).Encode(received{r.RequestURI, r.Header}) // It fails only if the gateway has gone.
}
