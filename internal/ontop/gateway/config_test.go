package gateway

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/reseal-go/reseal"
)

const (
	keyFile = "1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=\n"
	// base has 7 lines.
	base = `url: https://app.example
keys: sealer.keys
allow: all
providers:
  - oidc:
      issuer: https://id.example
      client_id: app
`
)

func check(t *testing.T, text string, flags ...Flag) (*Config, error) {
	t.Helper()
	dir := t.TempDir()
	writeFile(t, dir, "sealer.keys", keyFile)
	c, err := Load(writeFile(t, dir, "g.yaml", text), flags, environment)
	if err == nil {
		_, err = Check(t.Context(), c, io.Discard)
	}
	return c, err
}

func TestMistakeHasItsLineAndFixAndNoSecret(t *testing.T) {
	for more, want := range map[string]string{
		"upstrem: http://a": "8: upstrem is not a setting; write upstream",
		"passToken: true":   "8: passToken is not a setting; write pass_token",
		"budget: 5000":      "8: budget is not a setting; move it to session.cookie.budget",
		"stop: {zzz: 1}":    "8: stop.zzz is not a setting; here they are drain, timeout",
		"allow: all":        "8: allow is given twice; remove one",
		"upstream:":         "8: upstream has no value",
		"session: 5":        "8: session takes lines of the form NAME: VALUE",
		"listen: [a]":       "8: listen takes a single value",
		"listen: 8080":      "8: listen takes HOST:PORT",
		"pass_token: maybe": "8: pass_token takes true or false",
		"level: two":        "8: level takes a whole number",
		"level: 2":          "8: level is one that no login reaches",
		"max_age: 30":       "8: max_age takes a duration",
		"routes:\n  - {path: /a, idle_timeout: 1s}":                                  "9: routes[0].idle_timeout is under 10 seconds",
		"session:\n  cookie:\n    same_site: x":                                      "10: session.cookie.same_site takes one of lax, none, strict",
		"session:\n  lifetime: off":                                                  "9: session.lifetime cannot be Off",
		"session:\n  limit: {end_oldest: true}":                                      "9: session.limit.sessions is missing; give it, or remove limit.end_oldest",
		"session:\n  sharing: {max_staleness: 5s}":                                   "9: session.sharing.max_staleness has no effect without a back end; add one to share",
		"session: {storage: {store: 'gossip://a:1'}}":                                "8: session.storage.store is not a database",
		"session: {channel: client_certificate}":                                     "8: session.channel needs clients' certificates",
		"trusted_proxies: [nonsense]":                                                "8: trusted_proxies: network",
		"      client_secret: hunter2":                                               "8: providers[0].oidc.client_secret is a secret",
		"      client_secret: {env: hunter2}":                                        "8: providers[0].oidc.client_secret.env names a variable that is not set",
		"      client_secret: {file: hunter2}":                                       "8: providers[0].oidc.client_secret.file: cannot read the file",
		"      client_secret: *hunter2":                                              "unknown anchor",
		"      parameters: {state: x}":                                               "8: providers[0].oidc.parameters may not set",
		"  - name: b\n    oidc: {client_id: x}":                                      "5: providers[0].name is missing",
		"hunter2/x+y: z":                                                             "8: ? is not a name",
		"share: postgres://u:hunter2@127.0.0.1:1/d":                                  "8: share[0] has a password",
		"share: [memcached://a]":                                                     "8: share[0]: the URL names no back end",
		"upstream: http://u:hunter2@a":                                               "8: upstream.backends[0] is not an http or https URL",
		"headers: {Cookie: mail}":                                                    "8: headers.Cookie is a header that the gateway needs",
		"tls: {certificate: a.pem}":                                                  "8: tls.key is missing",
		"saml: {entity_id: x}":                                                       "8: saml has no effect without a SAML provider",
		"private: {admin_token: {env: TOKEN}}":                                       "8: private.admin_token has no effect without private.listen",
		"routes: [{path: /a/*}]":                                                     "8: routes[0].path has *",
		"routes: [{path: a}]":                                                        "8: routes[0].path takes a plain path",
		"routes: [{path: /a/../b}]":                                                  "8: routes[0].path takes a plain path",
		"routes: [{path: /reseal/x}]":                                                "8: routes[0].path is one of the gateway's own",
		"routes: [{path: /a}, {path: /A/}]":                                          "8: routes[1] has the host and path of an earlier route",
		"routes: [{path: /a, exact: true}]":                                          "8: routes[0].exact would leave",
		"routes: [{path: /a, public: true, level: 1}]":                               "8: routes[0].level has no effect on a public route",
		"routes: [{host: 'https://a'}]":                                              "8: routes[0].host takes one host's name",
		"routes: [{host: 'app.example:8443'}]":                                       "8: routes[0].host differs from another host only by its port",
		"routes: [{path: /a, allow: []}]":                                            "8: routes[0].allow has no value",
		"routes: [{path: /a, allow: [{}]}]":                                          "8: routes[0].allow[0] has no value",
		"routes: [{path: /a, allow: staff}]":                                         "8: routes[0].allow[0] is not a rule",
		"routes: [{path: /a, allow: [all, groups=a]}]":                               "8: routes[0].allow[0] is all",
		"routes: [{path: /a, allow: domain=*.example}]":                              "8: routes[0].allow[0].domain takes whole domains",
		"routes: [{path: /a, allow: provider=x}]":                                    "8: routes[0].allow[0].provider names none of the providers",
		"routes:\n  - path: /a\n  - public: true":                                    "10: routes[1] has no path",
		"upstream: http://a\nroutes: [{path: /a, max_age: 1h}, {host: www.example}]": "9: routes[1] reaches the top-level upstream without the rules of routes[0]",
		"share: {}":                                       "8: share has no value",
		"share: '# none'":                                 "8: share[0] has no URL",
		"    mail_domains: []":                            "8: providers[0].mail_domains has no value",
		"    mail_domains: '@a.example'":                  "8: providers[0].mail_domains[0] takes whole domains",
		"      client_secret: {hunter2}":                  "8: providers[0].oidc.client_secret has an unknown source",
		"session: {persisted_attributes: groups}":         "8: session.persisted_attributes lacks mail",
		"session: {lifetime: always}":                     "8: session.lifetime takes a duration",
		"routes: [{path: /a, allow: 'mail=*@a.example'}]": "8: routes[0].allow[0].mail takes whole addresses",
		"routes: [{path: /a, allow: 'groups!=a'}]":        "cannot exclude anyone",
		"routes: [{path: /a, <<: {public: true}}]":        "8: routes[0].<< is a merge",
		"routes: [{path: /a, device: true}]":              "8: routes[0].device needs bind_device",
		"after_logout: a.example/bye":                     "8: after_logout takes a path or a whole URL",
		"session:\n\tlifetime: 1h":                        "9: the line is indented with a tab",
		"---\nlisten: :80":                                "8: a second document starts here",
		"listen: 'open":                                   "check the indentation",
	} {
		_, err := check(t, base+more)
		if assert.Error(t, err, more) {
			assert.Contains(t, err.Error(), want)
			assert.NotContains(t, err.Error(), "hunter2")
		}
	}
}

func TestAllowIsRequired(t *testing.T) {
	without := strings.Replace(base, "allow: all\n", "", 1)
	_, err := check(t, without)
	assert.ErrorContains(t, err, "g.yaml: allow is missing")
	_, err = check(t, without+"routes: [{path: /a, public: true}, {path: /a/b}]")
	assert.ErrorContains(t, err, "7: routes[1].allow is missing")
}

func TestAliasesCannotMultiplyWithoutBound(t *testing.T) {
	list := func(element string) string { return "[" + strings.Repeat(element+",", 400) + "]" }
	_, err := check(t, base+"authn_contexts: &a "+list("x")+"\nroutes: "+list("{authn_contexts: *a}"))
	assert.ErrorContains(t, err, "more than 100,000 values")
}

func TestFileReadsAsPeopleSaveIt(t *testing.T) {
	text := base + "    title: Université\nsession: {lifetime: 1d12h, idle_timeout: OFF, cookie: {same_site: Strict}, address: {ipv6_prefix: 64}}\n"
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)
	for _, saved := range []string{text, crlf, "\ufeff" + crlf, little, big, "---\n" + strings.TrimSpace(text), strings.ReplaceAll(text, "  ", "\u00a0 ")} {
		c, err := check(t, saved)
		require.NoError(t, err)
		assert.Equal(t, "Université", c.Providers[0].Title)
		assert.Equal(t, 36*time.Hour, c.Session.Lifetime)
		assert.Equal(t, reseal.Off, c.Session.IdleTimeout)
		assert.Equal(t, http.SameSiteStrictMode, c.Session.Cookie.SameSite)
		assert.Equal(t, 64, c.Session.Address.IPv6Prefix)
	}
}

func TestFlagTakesThePlaceOfTheFilesSettingAndIsBlamedByName(t *testing.T) {
	c, err := check(t, base, Flag{"--allow", "allow", []string{"groups=a", "groups=b"}}, Flag{"--oidc-client-id", "providers[0].oidc.client_id", []string{"other"}})
	require.NoError(t, err)
	assert.Equal(t, allowList{{"groups": {"a"}}, {"groups": {"b"}}}, c.Allow)
	assert.Equal(t, "other", c.Providers[0].OIDC.ClientID)
	assert.Equal(t, "https://id.example", c.Providers[0].OIDC.Issuer)
	_, err = check(t, base, Flag{"--oidc-issuer", "providers[0].oidc.issuer", []string{"http://id.example"}})
	assert.EqualError(t, err, "--oidc-issuer must be the provider's https URL, or an http one on loopback")
	_, err = check(t, base, Flag{"--oidc-issuer", "providers[0].oidc.issuer", []string{"https://u:hunter2@id.example"}})
	assert.EqualError(t, err, "--oidc-issuer "+noUser)
	_, err = check(t, base+"routes: [{path: /, allow: all}]", Flag{"--allow", "allow", []string{"groups=a"}})
	assert.ErrorContains(t, err, "--allow has no effect")
	_, err = check(t, strings.Replace(base, "https://app.example", "http://localhost", 1), Flag{"--bind-device", "bind_device", []string{"true"}})
	assert.EqualError(t, err, "--bind-device needs HTTPS, since browsers bind no session without it; give an https url")
}

func TestRuleThatTakesEveryProvidersWordIsNamed(t *testing.T) {
	const second = "    name: a\n    mail_domains: a.example\n  - {name: b, mail_domains: b.example, oidc: {issuer: 'https://b.example', client_id: x}}\n"
	for rule, named := range map[string]bool{"groups=admins": true, "{provider: a, groups: admins}": false, "domain=a.example": false} {
		c, err := check(t, base+second+"routes: [{path: /a, allow: "+rule+"}]")
		require.NoError(t, err)
		assert.Equal(t, named, strings.Contains(strings.Join(c.doubts, ""), "takes the word of every provider"), rule)
	}
}

func TestCheckTouchesNoBackEnd(t *testing.T) {
	database := filepath.Join(t.TempDir(), "reseal.db")
	_, err := check(t, base+"share: [sqlite:"+database+", 'redis://"+freeAddress(t)+"', 'mysql://u@"+freeAddress(t)+"/d', 'postgres://u@"+freeAddress(t)+"/d']\nsession: {sharing: {max_staleness: 5s}}")
	require.NoError(t, err)
	assert.NoFileExists(t, database)
}

func TestManualsExampleIsGood(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/gateway.md")
	require.NoError(t, err)
	dir := t.TempDir()
	writeFile(t, dir, "sealer.keys", keyFile)
	writeFile(t, dir, "admin.token", "0123456789abcdef\r\n")
	writeCertificate(t, dir, "sp")
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindSubmatch(manual)[1]
	c, err := Load(writeFile(t, dir, "g.yaml", string(example)), nil, func(name string) string {
		return map[string]string{"DATABASE_URL": "sqlite:reseal.db", "STAFF_SECRET": "x"}[name]
	})
	require.NoError(t, err)
	addresses, err := Check(t.Context(), c, io.Discard)
	require.NoError(t, err)
	assert.Empty(t, c.doubts)
	assert.Contains(t, addresses, Address{"staff", "redirect_uri", "https://wiki.example.org/reseal/callback/staff"})
	assert.Contains(t, addresses, Address{"campus", "metadata", "https://app.example.org/reseal/metadata/campus"})
}

func FuzzConfig(f *testing.F) {
	f.Add(base + "routes: [{path: /a, allow: &a [{groups: [x]}], upstream: [http://a]}, {allow: *a}]")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse("g.yaml", text, nil, environment)
		if err != nil {
			assert.Contains(t, err.Error(), "g.yaml")
			return
		}
		for _, table := range c.tables(c.publicURL()) {
			for _, rt := range table {
				assert.True(t, rt.Public || len(rt.Allow) > 0 || c.err() != nil)
			}
		}
	})
}
