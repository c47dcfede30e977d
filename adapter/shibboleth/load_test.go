package shibboleth_test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/shibboleth"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	fixture "github.com/reseal-go/reseal/internal/test/fixture/shibboleth"
	"github.com/reseal-go/reseal/resealtest"
)

const (
	staticKey = "dGVzdC1rZXktMS14eHh4eA=="
	longest   = 400 * 24 * time.Hour
)

// A spelling is a shibboleth2.xml that shibd accepts, and what Load makes of it.
type spelling struct {
	prolog, root, sealer, cache, mapper, entityID, sessions string
	edit                                                    *strings.Replacer
	encoding                                                encoding.Encoding

	want               func(*reseal.Config) // the difference from the defaults
	ignored            string               // a part of Setup.Ignored, which is otherwise empty
	suffix             string               // of the exported cookies
	noBridge, noExport bool
}

func (s spelling) write(t *testing.T) string {
	dir := t.TempDir()
	text := s.prolog + `<SPConfig xmlns="urn:mace:shibboleth:3.0:native:sp:config" ` + s.root + `>
<UnixListener address="DIR/socket"/><StorageService type="Memory" id="m"/>
<DataSealer ` + cmp.Or(s.sealer, `type="Static" key="`+staticKey+`"`) + `/>
<SessionCache type="StorageService" persistedAttributes="mail" ` + s.cache + `/>` + s.mapper + `
<ApplicationDefaults entityID="` + cmp.Or(s.entityID, "e") + `"><Sessions ` + s.sessions + `/></ApplicationDefaults>
<SecurityPolicyProvider type="XML"><SecurityPolicies><Policy id="default"><PolicyRule type="Conditions"/></Policy></SecurityPolicies>
</SecurityPolicyProvider></SPConfig>`
	text = strings.ReplaceAll(cmp.Or(s.edit, strings.NewReplacer()).Replace(text), "DIR", dir)
	text, err := cmp.Or(s.encoding, encoding.Nop).NewEncoder().String(text)
	require.NoError(t, err)
	path := filepath.Join(dir, "shibboleth2.xml")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "keys"), []byte("1:"+staticKey+"\n"), 0o600))
	return path
}

func spellings(keyServer string) map[string]spelling {
	networks := func(given, want, ignored string) spelling {
		return spelling{
			cache: `unreliableNetworks="` + given + `"`, ignored: ignored,
			want: func(c *reseal.Config) { c.UnreliableNetworks = strings.Fields(want) },
		}
	}
	props := func(given string, want reseal.Cookie, ignored string) spelling {
		return spelling{
			sessions: `cookieProps="` + given + `"`, ignored: ignored, noBridge: ignored == "no session is shared",
			want: func(c *reseal.Config) { c.Cookie = want },
		}
	}
	encoded := func(name string, e encoding.Encoding, word string) spelling {
		return spelling{
			prolog: `<?xml version="1.0" encoding="` + name + `"?>`, encoding: e, cache: `excludeReverseIndex="` + word + `"`,
			want: func(c *reseal.Config) { c.Index.Exclude = []string{word} },
		}
	}
	fetched := func(url, interval, ignored string) spelling {
		return spelling{sealer: `type="Versioned" backingFilePath="DIR/backup" url="` + url + `" reloadInterval="` + interval + `"`, ignored: ignored}
	}
	markedLatin1 := encoded("ISO-8859-1", charmap.ISO8859_1, "ü")
	markedLatin1.prolog = "ï»¿" + markedLatin1.prolog
	var namespaces strings.Builder
	for i := range 200 {
		fmt.Fprintf(&namespaces, `xmlns:n%d="urn:n%[1]d" `, i)
	}
	plain := reseal.Cookie{PlainHTTP: true}

	return map[string]spelling{
		"host bits":        networks("10.1.2.3/8 2001:db8::1/32 192.0.2.1", "10.0.0.0/8 2001:db8::/32 192.0.2.1/32", ""),
		"inet_aton":        networks("10.1/16 010.1.2.3/8 0xb.1.258 10/8", "10.0.0.0/16 8.0.0.0/8 11.1.1.2/32 0.0.0.0/8", "as 8.0.0.0/8"),
		"atoi":             networks("10.0.0.0/+08 11.0.0.0/8,12.0.0.0/8 13.0.0.0/4294967304", "10.0.0.0/8 11.0.0.0/8 13.0.0.0/8", "as 11.0.0.0/8"),
		"no prefix length": networks("10.0.0.0/", "0.0.0.0/0", "as 0.0.0.0/0"),
		"a zone":           networks("fe80::1%1/64", "fe80::/64", "as fe80::/64"),
		"IPv4-mapped":      networks("::ffff:10.1.2.3/104 ::ffff:10.1.2.3/8", "::/8", "left out"),

		"signs, zeros and spaces": {root: `clockSkew="-0"`, sessions: `lifetime="+007" timeout=" 1 "`, want: func(c *reseal.Config) {
			c.ClockSkew, c.Lifetime, c.IdleTimeout = reseal.Off, 7*time.Second, time.Second
		}},
		"zeros": {sessions: `lifetime="0" timeout="0"`, want: func(c *reseal.Config) { c.IdleTimeout = reseal.Off }},
		"the largest numbers": {
			root: `clockSkew="4294967295"`, cache: `cacheAllowance="4294967295" reverseIndexMaxSize="4294967295"`,
			sessions: `lifetime="4294967295" timeout="4294967295" cookieLifetime="4294967295"`, ignored: "@lifetime: it is cut to 400 days",
			want: func(c *reseal.Config) {
				c.ClockSkew, c.CacheAllowance, c.Lifetime, c.IdleTimeout = longest, longest, longest, longest
				c.Index.MaxPerSubject = 50_000_000
			},
		},
		"a padded boolean": {sessions: `consistentAddress=" true "`, ignored: "misread"},

		"padded https":       props(" https ", plain, "only Path"),
		"a relative path":    props("; path=app", plain, "/ is assumed"),
		"a path with spaces": props("; path=/a b", plain, "no session is shared"),
		"a long path":        props("; path=/"+strings.Repeat("a", 256), plain, "no session is shared"),
		"a domain with port": props("; path=/; secure; domain=example.org:443", reseal.Cookie{Path: "/"}, "no session is shared"),
		"a top-level domain": props("; path=/; secure; domain=.intranet", reseal.Cookie{Path: "/"}, "one host"),
		"an odd SameSite":    props("path=/; secure; SameSite=any", reseal.Cookie{Path: "/"}, "Lax is assumed"),
		"SameSite twice":     props("; path=/; secure; SameSite=None; SameSite=Strict", reseal.Cookie{Path: "/", SameSite: http.SameSiteStrictMode}, ""),
		"plain Partitioned":  props("; path=/; Partitioned", reseal.Cookie{Path: "/", PlainHTTP: true}, "partitioned"),

		"an odd cookie name": {sessions: `cookieName="a:b"`, ignored: "@cookieName", noBridge: true},
		"a long entityID":    {entityID: strings.Repeat("e", 1500), ignored: "@cookieName", noBridge: true},
		"a padded entityID":  {entityID: " ü\r\n\t&amp;&#10;", suffix: shibcookie.Suffix("default", " ü  &\n")},

		"a wrapped key":     {sealer: `type=" Static " key="` + staticKey[:4] + "\n " + staticKey[4:] + `"`},
		"a long key":        {sealer: `type="Static" key="` + strings.Repeat("QUFB", 500) + `"`},
		"an odd key name":   {sealer: `type="Static" name="a:b" key="` + staticKey + `"`, ignored: "not exported", noExport: true},
		"an odd flag":       {sealer: `type="Versioned" path="DIR/keys" reloadChanges="no"`},
		"an odd interval":   fetched(keyServer, "1h", "every minute"),
		"a long interval":   fetched(keyServer, "40000000", ""),
		"an @ in the query": fetched(keyServer+"/?for=a@example.org", "0", ""),
		"an odd password":   fetched(strings.Replace(keyServer, "://", "://user1:a^b%21@", 1), "0", ""),

		"XML 1.1":         {prolog: `<?xml version = '1.1' standalone="yes"?><?other x?><!-- a & b -->`},
		"a prefix":        {edit: strings.NewReplacer("</", "</c:", "<", "<c:", "xmlns=", "xmlns:c=")},
		"many namespaces": {root: namespaces.String(), sessions: `n1:lifetime="other"`},
		"a large file":    {prolog: "<!--" + strings.Repeat("x", 2<<20) + "-->"},
		"a large map": {mapper: `<RequestMapper type="Native"><RequestMap><Host name="h">` + strings.Repeat(`<Query name="q"/>`, 21_000) +
			strings.Repeat(`<Path name="p">`, 40) + strings.Repeat(`</Path>`, 40) + `</Host></RequestMap></RequestMapper>`},

		"UTF-16":             encoded("UTF-16", unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "ü"),
		"UTF-32":             encoded("UTF-32", utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "ü"),
		"UCS-4":              encoded("UCS-4", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), "ü"),
		"Latin-9":            encoded("ISO-8859-15", charmap.ISO8859_15, "€"),
		"an alias":           encoded("cp1252", charmap.Windows1252, "€"),
		"Shift JIS":          encoded("Shift_JIS", japanese.ShiftJIS, "試験"),
		"EBCDIC":             encoded("IBM037", charmap.CodePage037, "ü"),
		"a rare encoding":    encoded("cp857", nil, "ascii"),
		"a mark and Latin-1": markedLatin1,
	}
}

func TestLoadReadsWhatShibdAccepts(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, given := r.BasicAuth(); !given || password == "a^b!" {
			fmt.Fprintln(w, "1:"+staticKey)
		}
	}))
	defer server.Close()
	for name, s := range spellings(server.URL) {
		t.Run(name, func(t *testing.T) {
			path := s.write(t)
			setup, err := shibboleth.Load(t.Context(), path, shibboleth.Options{Export: true, Logger: quiet})
			require.NoError(t, err)
			defer func() { assert.NoError(t, setup.Close()) }()
			assert.Contains(t, strings.Join(setup.Ignored, "\n"), s.ignored)
			assert.Equal(t, s.ignored == "", len(setup.Ignored) == 0, setup.Ignored)
			assert.Equal(t, s.noBridge, setup.Config.Bridge == nil)

			want := reseal.Config{
				PersistedAttributes: []string{"mail"}, Lifetime: 8 * time.Hour, IdleTimeout: time.Hour, ClockSkew: 3 * time.Minute,
				Cookie: reseal.Cookie{PlainHTTP: true}, Index: reseal.Index{Exclude: []string{}},
			}
			if s.want != nil {
				s.want(&want)
			}
			got := setup.Config
			got.Keys, got.Bridge, got.Logger, got.Cookie.Budget = nil, nil, nil, 0
			assert.Equal(t, want, got)

			c := resealtest.NewCluster(2, setup.Config)
			defer c.Close()
			b := newBrowser(c, nil)
			require.NoError(t, b.Login(0, user1))
			accepted(t, b, 1)
			_, exported := theirs(b)[shibcookie.SealedPrefix+cmp.Or(s.suffix, shibcookie.Suffix("default", "e"))]
			assert.Equal(t, !s.noBridge && !s.noExport, exported)

			t.Run("shibd", func(t *testing.T) { fixture.Check(t, path) })
		})
	}
}
