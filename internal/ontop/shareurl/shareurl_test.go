package shareurl

import (
	"context"
	"net"
	"net/url"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/gossip"
	"github.com/reseal-go/reseal/store/storetest"
)

// secret is in every password of these tests, on both sides of each odd character.
const secret = "zq7"

func newRing(t *testing.T) *keys.Ring {
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	require.NoError(t, err)
	return ring
}

func open(t *testing.T, url string, ring *keys.Ring) store.Revocations {
	t.Helper()
	s, closer, err := Open(t.Context(), url, ring)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, closer.Close()) })
	return s
}

// works requires a database to take a record.
func works(t *testing.T, url string) {
	t.Helper()
	s := open(t, url, nil)
	require.Implements(t, (*store.Sessions)(nil), s)
	require.NoError(t, s.Publish(t.Context(), storetest.Records(1)))
}

func fails(t *testing.T, url, want string) {
	t.Helper()
	s, closer, err := Open(t.Context(), url, newRing(t))
	require.Error(t, err, url)
	assert.Contains(t, err.Error(), want, url)
	assert.NotContains(t, strings.ToLower(err.Error()), secret, url)
	assert.True(t, s == nil && closer == nil, url)
}

func TestBadURLsAreExplainedWithoutThePassword(t *testing.T) {
	fill := strings.NewReplacer("PW", secret, "ADDR", testproc.FreeAddr(t), "DIR", t.TempDir()).Replace
	for url, want := range map[string]string{
		"":                                   "names no back end",
		"PW":                                 "names no back end",
		"PW:PW@tcp(ADDR)/db":                 "Go's MySQL driver",
		"host=ADDR password=PW":              "key=value",
		"sqlite:":                            "right after the colon",
		"sqlite::memory:":                    "right after the colon",
		"sqlite://u:PW@ADDR/db":              "right after the colon",
		"sqlite:DIR/PW/db":                   "folder does not exist",
		"sqlite:DIR":                         "unable to open",
		"redis://:PW@":                       "one or more hosts",
		"redis://:PW@ADDR,ADDR/1":            "only database 0",
		"redis://ADDR?addr=u:PW%40ADDR":      "addr takes",
		"redis://ADDR?ssl=PW":                "parameter ssl is not supported",
		"rediss://ADDR?ssl_ca_certs=PW":      "parameter ssl_ca_certs is not supported",
		"redis://ADDR?pool_size=99999999999": "a million",
		"redis://ADDR?prefix=PW%7D":          "prefix takes",
		"redis://ADDR?prefix=":               "prefix is empty",
		"redis://ADDR?cleanup=PW":            "cleanup takes",
		"redis://ADDR?master_name=PW&route_randomly=1": "route_randomly is not supported",
		"redis+tls://:PW@ADDR":                         "names no back end",
		"redis+sentinel://:PW@ADDR":                    "must name the master",
		"redis-sentinel://:PW@ADDR/0#PW":               "master's name as the path",
		"redis+cluster://ADDR?master_name=PW":          "each parameter",
		"rediss://:PW@%2FPW":                           "takes no TLS",
		"unix://:PW@ADDR/PW":                           "no host but localhost",
		"sentinel://:PW@ADDR":                          "write redis+sentinel://",
		"jdbc:postgresql://ADDR/db?password=PW":        "JDBC",
		"Server=ADDR;Password=PW":                      "key=value",
		"file:DIR/db?PW=PW":                            "unknown parameter",
		"file:DIR/db?prefix=PW-":                       "prefix takes",
		"file:DIR/%PW":                                 "percent-encoded",
		"file://u:PW@ADDR/db":                          "right after the colon",
		"postgres://ADDR?gssencmode=require":           "gssencmode takes",
		"postgres://ADDR?sslcrl=PW":                    "parameter sslcrl is not supported",
		"postgres://ADDR?requirepeer=PW":               "parameter requirepeer is not supported",
		"postgres://ADDR?oauth_client_secret=PW":       "oauth_client_secret is not supported",
		"postgres://ADDR?schema=PW":                    "write search_path",
		"postgres://ADDR?replication=database":         "replication must be off",
		"postgres://ADDR?keepalives_idle=PW":           "keepalives_idle takes",
		"postgres://ADDR?hostaddr=PW":                  "hostaddr takes",
		"postgres:///db?hostaddr=PW":                   "hostaddr takes",
		"postgres://ADDR?hostaddr=::1,::1":             "hostaddr takes",
		"postgres://%2FPW?hostaddr=::1":                "hostaddr takes",
		"postgres://ADDR?ssl_min_protocol_version=PW":  "take TLSv1.2",
		"postgres://ADDR?prefix=PW%3B":                 "prefix takes",
		"mysql://u@ADDR/db?ssl-mode=PW":                "parameter ssl-mode is not supported",
		"mysql://u@ADDR/db?socket=/PW":                 "no host but localhost",
		"mysql://u@%2FPW,ADDR/db":                      "or one socket",
		"gossip://%2FPW:1":                             "must be gossip://BIND_HOST:PORT",
		"redis://ADDR/PW":                              "database's number",
		"redis://ADDR?PW=PW":                           "each parameter",
		"redis://ADDR?dial_timeout=PW":                 "each parameter",
		"redis://ADDR?password=PW":                     "before the host",
		"postgres://u:PW@ADDR?sslmode=PW":              "refuses the port or a parameter",
		"postgres://ADDR?password=PW&PW":               "refuses the port or a parameter",
		"postgres://u:PW@ADDR,/db":                     "not HOST or HOST:PORT",
		"mysql://u:PW@ADDR":                            "must name a database",
		"mysql://u:PW@tcp(ADDR)/db":                    "not HOST or HOST:PORT",
		"mysql://u@ADDR/db?password=PW":                "unknown parameter",
		"mysql://u@ADDR/db?strict=PW":                  "unknown parameter",
		"mysql://u@ADDR/db?tls=PW":                     "tls takes",
		"gossip://u:PW@ADDR":                           "no user or password",
		"gossip://":                                    "must be gossip://BIND_HOST:PORT",
		"gossip://127.0.0.1":                           "must be gossip://BIND_HOST:PORT",
		"gossip://ADDR/PW":                             "must be gossip://BIND_HOST:PORT",
		"gossip://ADDR?password=PW":                    "unknown parameter",
		"gossip://ADDR?join=":                          "join takes one",
		"gossip://ADDR?join=ADDR,ADDR":                 "join takes one",
		"gossip://ADDR?join=u:PW%40ADDR":               "join takes one",
		"gossip://ADDR?advertise=u:PW":                 "advertise takes",
		"gossip://ADDR?application=a&application=":     "only join may repeat",
	} {
		fails(t, fill(url), want)
	}
	for _, scheme := range []string{"redis", "rediss", "postgres", "postgresql", "mysql", "gossip"} {
		for rest, want := range map[string]string{
			"u:PW@ADDR/0":              `followed by "://"`,
			"//u:PW#PW@ADDR/0":         `a "#"`,
			"//u:PW PW@ADDR/0":         "a space",
			"//u:PW\nPW@ADDR/0":        "a control character",
			"//u:PW%PW@ADDR/0":         "two hex digits",
			"//u:PW@PW@ADDR/0":         "not right before the host",
			"//u:PW/PW@ADDR/0":         "not right before the host",
			"//u:1?PW@ADDR/0":          "not right before the host",
			"//ADDR/0?password=PW@PW":  "not right before the host",
			"//ADDR/0?password=PW;PW":  "NAME=VALUE",
			"//u:PW/0":                 "not HOST or HOST:PORT",
			"//u:PW%40ADDR/0":          "not HOST or HOST:PORT",
			"//u:PW@[::1/0":            "not HOST or HOST:PORT",
			"//u:PW@127.0.0.1:65536/0": "not HOST or HOST:PORT",
		} {
			fails(t, scheme+":"+fill(rest), want)
		}
		fails(t, fill(scheme+"://u:"+strings.Repeat("PW", maxLength)+"@ADDR/0"), "longer than 16 KiB")
	}
}

func TestParseSplitsHostsAndDecodes(t *testing.T) {
	p, err := parse("//us%40er:a+b:c%2F@db1,[::1]:5433,db-3.example:1/na%20me?x=1")
	require.NoError(t, err)
	assert.Equal(t, parts{"us@er", "a+b:c/", []string{"db1", "[::1]:5433", "db-3.example:1"}, "na me", map[string][]string{"x": {"1"}}}, p)
	_, addresses, err := parts{hosts: []string{"db", "db:1", "[::1]"}}.servers("9", "")
	require.NoError(t, err)
	assert.Equal(t, []string{"db:9", "db:1", "[::1]:9"}, addresses)
}

func TestServersThatDoNotAnswerAreExplained(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = silent.Close() })
	for _, scheme := range []string{"redis", "rediss", "postgres", "mysql"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			account := scheme + "://" + secret + ":" + secret + "%2F" + secret + "@"
			fails(t, account+testproc.FreeAddr(t)+"/0", "refused")

			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			_, _, err := Open(ctx, account+silent.Addr().String()+"/0", nil)
			assert.EqualError(t, err, scheme+": no answer in time: context deadline exceeded")
		})
	}
}

func TestSQLitePathIsTakenLiterally(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, path := range []string{"plain.db", "a b#%41@.db", filepath.Join(t.TempDir(), "absolute.db")} {
		works(t, "sqlite:"+path)
		assert.FileExists(t, path)
	}
	if runtime.GOOS != "windows" {
		works(t, "sqlite:a?prefix=b")
		assert.FileExists(t, "a?prefix=b")
		_, closer, err := OpenExisting(t.Context(), "file:a%3Fprefix=b", nil)
		require.NoError(t, err)
		assert.NoError(t, closer.Close())
	}
}

func TestGossipJoinsEveryAddressOfItsCluster(t *testing.T) {
	ring := newRing(t)
	follow := func(query string) (string, *storetest.Replica, <-chan error) {
		s := open(t, "gossip://127.0.0.1:0?"+query, ring).(*gossip.Store)
		replica, ended := new(storetest.Replica), make(chan error, 1)
		go func() { ended <- s.Follow(t.Context(), replica) }()
		return s.Addr(), replica, ended
	}
	records := storetest.Records(2)
	first, onFirst, _ := follow("application=shop")
	second, onSecond, _ := follow("application=shop&advertise=127.0.0.1")
	onFirst.Add(records[:1])
	onSecond.Add(records[1:])
	_, onThird, _ := follow("application=shop&join=" + first + "&join=" + second)
	onThird.Wait(t, records...)

	_, _, ended := follow("application=other&join=" + first)
	select {
	case err := <-ended:
		assert.ErrorContains(t, err, "Application")
	case <-time.After(testproc.Patience):
		t.Error("a node of another application was not refused")
	}
	fails(t, "gossip://"+first, "in use")
}

// Drivers parse the URL again, and must not find part of a password in a host.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"//u:p%40@db1,db2:5433/name?x=1", "//[::1]:1", "//u:p/p@db", "//u:1?p@db", "//:p@"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		p, err := parse(rest)
		other, otherErr := url.Parse("postgres:" + rest)
		if err == nil && otherErr == nil {
			password, _ := other.User.Password()
			require.Equal(t, []string{other.User.Username(), password, other.Host}, []string{p.user, p.password, strings.Join(p.hosts, ",")})
		}
	})
}
