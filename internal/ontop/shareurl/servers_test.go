package shareurl

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testredis"
	"github.com/reseal-go/reseal/internal/test/testsql"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

// awkward is a password with every character that has a meaning in a URL or a DSN.
const awkward = secret + "@/:?#%&+=()," + secret

func account(user, password string) string { return url.UserPassword(user, password).String() + "@" }

// selfSigned writes a certificate and its key into one file.
func selfSigned(t *testing.T) string {
	server := httptest.NewTLSServer(nil)
	server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "server.pem")
	require.NoError(t, os.WriteFile(path, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))
	return path
}

func TestRedis(t *testing.T) {
	t.Parallel()
	secure, certificate, socket := testproc.FreeAddr(t), selfSigned(t), filepath.Join(testproc.UnprivilegedDir(t), "socket")
	_, port, _ := net.SplitHostPort(secure)
	server := testredis.Start(t, testredis.Options{Password: awkward, Config: []string{
		"tls-port " + port, "tls-cert-file " + certificate, "tls-key-file " + certificate, "tls-auth-clients no", "unixsocket " + socket,
	}})
	right := account("", awkward)
	works(t, server.URL())
	works(t, "REDIS://"+account("default", awkward)+server.Addr+"/3?dial_timeout=30s")
	works(t, "rediss://"+right+secure+"?skip_verify=true")
	works(t, "valkeys://"+right+secure+"?skip_verify=true")
	works(t, "unix://"+right+socket+"?db=2")
	works(t, "redis://"+right+url.QueryEscape(socket)+"/2")
	fails(t, "redis+cluster://"+right+server.Addr, "not part of a Cluster")
	fails(t, "rediss://"+right+secure, "certificate is not trusted")
	fails(t, "redis://"+right+secure, "redis:// against rediss://")
	fails(t, "redis://"+right+server.Addr+"/99", "database's number")
	for _, wrong := range []string{"", secret + "@", account("", secret), account(secret, awkward)} {
		fails(t, "redis://"+wrong+server.Addr, "wrong user or password")
	}
}

func TestRedisSentinelSpellings(t *testing.T) {
	t.Parallel()
	const password, sentinelPassword = secret + "1", secret + "2"
	p := testredis.UnderSentinels(t, password, sentinelPassword)
	fill := strings.NewReplacer("ONE", p.Addrs[0], "TWO", p.Addrs[1], "NAME", testredis.MasterName, "SPW", sentinelPassword, "PW", password).Replace
	for i, url := range []string{
		"redis+sentinel://:PW@ONE,TWO/NAME?sentinel_password=SPW",
		"redis+sentinel://default:PW@ONE/NAME/1?sentinel_username=default&sentinel_password=SPW",
		"redis-sentinel://:PW@ONE,TWO/2?sentinelMasterId=NAME&sentinel_password=SPW",
		"redis://:SPW@ONE/3?master_name=NAME&addr=TWO&password=PW",
	} {
		works(t, fill(url))
		assert.Contains(t, p.Primary.Client().Info(t.Context(), "keyspace").Val(), fmt.Sprintf("db%d:", i))
	}
	fails(t, fill("redis+sentinel://:PW@ONE/NAME"), "sentinel_password")
	fails(t, fill("redis+sentinel://:PW@ONE/PW?sentinel_password=SPW"), "the master's name")
	fails(t, fill("redis+sentinel://:SPW@ONE/NAME?sentinel_password=SPW"), "wrong user or password")
	fails(t, fill("redis://:SPW@ONE"), "write redis+sentinel://")
}

func TestRedisClusterSpellings(t *testing.T) {
	t.Parallel()
	p := testredis.InCluster(t)
	fill := strings.NewReplacer("PRIMARY", p.Primary.Addr, "REPLICA", p.Replica.Addr).Replace
	for _, url := range []string{"redis+cluster://REPLICA", "redis-cluster://REPLICA/0", "redis://REPLICA,PRIMARY", "redis://REPLICA?addr=PRIMARY", "redis://PRIMARY"} {
		works(t, fill(url))
	}
	fails(t, fill("redis://REPLICA"), "write redis+cluster://")
}

func TestSQLServers(t *testing.T) {
	for scheme, tc := range map[string]struct {
		start  func(testing.TB) *testsql.Server
		create string
	}{
		"postgres": {testsql.Postgres, "CREATE USER app SUPERUSER PASSWORD '" + awkward + "'"},
		"mysql":    {testsql.MariaDB, "GRANT ALL ON *.* TO app IDENTIFIED BY '" + awkward + "'"},
	} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			server := tc.start(t)
			_, err := testsql.Open(t, server.URL).Exec(tc.create)
			require.NoError(t, err)
			_, location, _ := strings.Cut(server.URL, "@")
			works(t, scheme+"://"+account("app", awkward)+location)
			fails(t, scheme+"://"+account("app", secret)+location, "wrong user or password")
			fails(t, scheme+"://"+account(awkward, "app")+location, "the server refused")
			fails(t, scheme+"://"+account("app", awkward)+server.Addr+"/"+secret, "no such database")
			if scheme == "postgres" {
				works(t, "postgresql://"+location+"&user=app&password="+url.QueryEscape(awkward))
				return
			}
			var dir string
			require.NoError(t, testsql.Open(t, server.URL).QueryRow("SELECT @@datadir").Scan(&dir))
			socket := filepath.Join(dir, "socket")
			works(t, "mariadb://"+account("app", awkward)+location+"?charset=utf8mb4&parseTime=true")
			works(t, "mysql://"+account("app", awkward)+"localhost/reseal?socket="+socket)
			works(t, "mysql://"+account("app", awkward)+url.QueryEscape(socket)+"/reseal")
			fails(t, "mysql://"+account("app", awkward)+"/reseal?tls=true&socket="+socket, "TLS failed")
		})
	}
}

func TestWhicheverHostIsThePrimaryIsUsed(t *testing.T) {
	for name, tc := range map[string]struct {
		start      func(testing.TB) (primary, standby *testsql.Server)
		parameters string
	}{"postgres": {testsql.PostgresPair, "&connect_timeout=60"}, "mariadb": {testsql.MariaDBPair, ""}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, standby := tc.start(t)
			hosts := strings.Join([]string{testproc.FreeAddr(t), standby.Addr, primary.Addr}, ",")
			s := open(t, strings.Replace(primary.URL, primary.Addr, hosts, 1)+tc.parameters, nil)
			require.NoError(t, s.Publish(t.Context(), storetest.Records(1)))
			replicated := testsql.Open(t, standby.URL)
			require.Eventually(t, func() bool {
				return replicated.QueryRow("SELECT seq FROM reseal_records").Scan(new(int64)) == nil
			}, testproc.Patience, testproc.Patience/1000)
			primary.Kill()
			standby.Promote()
			require.Eventually(t, func() bool { return s.Publish(t.Context(), storetest.Records(1)) == nil }, testproc.Patience, testproc.Patience/1000)
		})
	}
}

func TestCleanupCanBeLeftToOthers(t *testing.T) {
	t.Parallel()
	url := testredis.Start(t, testredis.Options{}).URL()
	kept := func(s store.Revocations) bool {
		row, db := store.Row{ID: storetest.Records(1)[0].Key, Revision: 1, Expires: 1}, s.(store.Sessions)
		require.NoError(t, db.Save(t.Context(), []store.Row{row}))
		_, err := db.Load(t.Context(), row.ID)
		return err == nil
	}
	assert.False(t, kept(open(t, url, nil)))
	assert.True(t, kept(open(t, url+"?cleanup=off", nil)))
	s, closer, err := OpenExisting(t.Context(), url+"?cleanup=on", nil)
	require.NoError(t, err)
	assert.True(t, kept(s))
	assert.NoError(t, closer.Close())
}
