package shareurl

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testredis"
	"github.com/reseal-go/reseal/internal/test/testsql"
)

func TestPostgresTakesLibpqParameters(t *testing.T) {
	t.Parallel()
	server := testsql.Postgres(t)
	_, port, _ := net.SplitHostPort(server.Addr)
	for _, parameters := range []string{
		"keepalives=1&keepalives_idle=30&keepalives_interval=10&keepalives_count=5&tcp_user_timeout=9000", "keepalives=0",
		"gssencmode=disable&gsslib=gssapi&gssdelegation=0&krbsrvname=postgres", "gssencmode=prefer",
		"channel_binding=prefer&sslcompression=0&sslsni=1&ssl_min_protocol_version=TLSv1.2&ssl_max_protocol_version=TLSv1.3",
		"fallback_application_name=shop&client_encoding=UTF8&options=-c%20statement_timeout%3D0&search_path=public",
		"replication=false&load_balance_hosts=random&target_session_attrs=primary&require_auth=scram-sha-256",
		"pgbouncer=true&connection_limit=1&pool_max_conns=4",
	} {
		works(t, server.URL+"&"+parameters)
	}
	fails(t, server.URL+"&channel_binding=require", "connect to the database")
	works(t, strings.Replace(server.URL, "postgres:", "postgresql+psycopg:", 1))
	works(t, strings.Replace(server.URL, server.Addr, "localhost:"+port, 1)+"&hostaddr=127.0.0.1")
	works(t, strings.Replace(server.URL, server.Addr, "", 1)+"&hostaddr=127.0.0.1&port="+port)

	dir := testproc.UnprivilegedDir(t)
	testredis.StartRelay(t, "unix", filepath.Join(dir, ".s.PGSQL."+port), server.Addr)
	works(t, strings.Replace(server.URL, server.Addr, url.QueryEscape(dir)+":"+port, 1))
	works(t, strings.Replace(server.URL, server.Addr, "", 1)+"&host="+dir+"&port="+port)
}

func TestLibpqParametersTakeEffect(t *testing.T) {
	config, _, err := postgresConfig(request{rest: "//a:1,b:2/db?sslmode=prefer&hostaddr=127.0.0.2,::1" +
		"&ssl_min_protocol_version=TLSv1.3&fallback_application_name=shop&prefix=shop_"})
	require.NoError(t, err)
	attempts := []string{fmt.Sprint(config.Host, " ", config.Port)}
	for _, f := range config.Fallbacks {
		attempts = append(attempts, fmt.Sprint(f.Host, " ", f.Port))
	}
	assert.Equal(t, []string{"127.0.0.2 1", "127.0.0.2 1", "::1 2", "::1 2"}, attempts)
	for name, c := range map[string]*tls.Config{"a": config.TLSConfig, "b": config.Fallbacks[1].TLSConfig} {
		assert.Equal(t, name, c.ServerName)
		assert.EqualValues(t, tls.VersionTLS13, c.MinVersion)
	}
	assert.Equal(t, "shop", config.RuntimeParams["application_name"])
	assert.NotContains(t, config.RuntimeParams, "prefix")
}
