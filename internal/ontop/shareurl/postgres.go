package shareurl

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/reseal-go/reseal/store"
)

// hostTimeout leaves time for the next host within the default Sharing.Timeout.
const hostTimeout = 2 * time.Second

var postgresRefusals = []refusal{
	{"sslcrl sslcrldir", "the driver checks no revocation lists"},
	{"requirepeer", "the driver does not check who owns a socket"},
	{"requiressl ssl sslaccept sslfactory sslidentity tls", "write sslmode, such as sslmode=verify-full"},
	{"sslkeylogfile", "remove it"},
	{"oauth_issuer oauth_client_id oauth_client_secret oauth_scope scram_client_key scram_server_key", "give a password or a client certificate"},
	{"schema currentSchema", "write search_path"},
}

func openPostgres(ctx context.Context, r request) (store.Revocations, io.Closer, error) {
	config, options, err := postgresConfig(r)
	if err != nil {
		return nil, nil, err
	}
	return openTables(ctx, stdlib.OpenDB(*config), options)
}

func postgresConfig(r request) (*pgx.ConnConfig, storeOptions, error) {
	p, err := parse(r.rest)
	if err != nil {
		return nil, storeOptions{}, err
	}
	hosts, address := p.hosts, "postgres:"+r.rest
	if p.query.Has("host") {
		hosts = strings.Split(take(p.query, "host"), ",")
	}
	if ips := take(p.query, "hostaddr"); ips != "" && !slices.ContainsFunc(hosts, isNamed) {
		hosts, address = strings.Split(ips, ","), strings.TrimSuffix(address, "&")+"&host="+url.QueryEscape(ips)
	}
	config, err := pgx.ParseConfig(address)
	if err != nil {
		return nil, storeOptions{}, errors.New("the driver refuses the port or a parameter, such as sslmode, a file that one names, or a PG* variable")
	}
	if len(hosts) > 1 || len(p.hosts) > 1 {
		if config.ValidateConnect == nil {
			config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite // The store refuses a standby.
		}
		config.ConnectTimeout = cmp.Or(config.ConnectTimeout, hostTimeout)
	}

	// pgx would send the server each parameter that it does not know, as a setting.
	unknown := url.Values{}
	for name, value := range config.RuntimeParams {
		unknown.Set(name, value)
	}
	options, err := r.takeStoreOptions(unknown)
	err = cmp.Or(err, refuse(unknown, postgresRefusals), takeLibpqParameters(&config.Config, unknown, len(hosts)))
	clear(config.RuntimeParams)
	for name := range unknown {
		config.RuntimeParams[name] = unknown.Get(name)
	}
	return config, options, err
}

// isNamed reports whether a host is more than a port.
func isNamed(host string) bool { return host != "" && host[0] != ':' }

// takeLibpqParameters applies those that pgx lacks.
func takeLibpqParameters(config *pgconn.Config, query url.Values, hosts int) error {
	// These ask for no protection, and change nothing that is stored.
	take(query, "sslcompression", "gsslib", "gssdelegation", "load_balance_hosts",
		"pgbouncer", "connection_limit", "pool", "pool_timeout", "pool_max_conns", "pool_min_conns", "pool_max_conn_lifetime", "pool_max_conn_idle_time")
	if name := take(query, "fallback_application_name"); name != "" && query.Get("application_name") == "" {
		query.Set("application_name", name)
	}
	if !slices.Contains([]string{"", "disable", "prefer"}, take(query, "gssencmode")) {
		return errors.New("gssencmode takes disable or prefer: the driver has no GSSAPI encryption, so write sslmode=verify-full")
	}
	if !slices.Contains([]string{"", "0", "false", "no", "off"}, strings.ToLower(take(query, "replication"))) {
		return errors.New("replication must be off")
	}
	// The first attempt, then the fallbacks: one or two for each host, by sslmode.
	attempts := append([]*pgconn.FallbackConfig{{Host: config.Host, TLSConfig: config.TLSConfig}}, config.Fallbacks...)
	err := cmp.Or(takeKeepAlives(config, query), takeTLSVersions(attempts, query), takeHostAddresses(attempts, query, hosts))
	config.Host = attempts[0].Host
	return err
}

func takeKeepAlives(config *pgconn.Config, query url.Values) error {
	numbers := map[string]int{"keepalives": 1}
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		if value := take(query, name); value != "" {
			n, err := strconv.ParseUint(value, 10, 15)
			if err != nil {
				return fmt.Errorf("%s takes a number up to 32767", name)
			}
			numbers[name] = int(n)
		}
	}
	config.DialFunc = (&net.Dialer{Timeout: config.ConnectTimeout, KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   numbers["keepalives"] != 0,
		Idle:     time.Duration(numbers["keepalives_idle"]) * time.Second,
		Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
		Count:    numbers["keepalives_count"],
	}}).DialContext
	return nil
}

func takeTLSVersions(attempts []*pgconn.FallbackConfig, query url.Values) error {
	// Go offers nothing below TLS 1.2, which meets a lower minimum too.
	lowest, lowestOK := map[string]uint16{"": 0, "tlsv1": 0, "tlsv1.1": 0, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}[strings.ToLower(take(query, "ssl_min_protocol_version"))]
	highest, highestOK := map[string]uint16{"": 0, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13}[strings.ToLower(take(query, "ssl_max_protocol_version"))]
	if !lowestOK || !highestOK || highest != 0 && highest < lowest {
		return errors.New("ssl_min_protocol_version and ssl_max_protocol_version take TLSv1.2 or TLSv1.3, the lower one first")
	}
	for _, attempt := range attempts {
		if c := attempt.TLSConfig; c != nil {
			c.MinVersion, c.MaxVersion = max(c.MinVersion, lowest), highest
		}
	}
	return nil
}

// takeHostAddresses leaves the hosts' names in the TLS settings, for their certificates.
func takeHostAddresses(attempts []*pgconn.FallbackConfig, query url.Values, hosts int) error {
	list := take(query, "hostaddr")
	if list == "" {
		return nil
	}
	errList := errors.New("hostaddr takes one IP address for each host in the URL, none of which may be a socket")
	ips := strings.Split(list, ",")
	if len(ips) != hosts || len(attempts)%hosts != 0 {
		return errList
	}
	for i, attempt := range attempts {
		ip := ips[i*hosts/len(attempts)]
		network, _ := pgconn.NetworkAddress(attempt.Host, 0)
		if _, err := netip.ParseAddr(ip); err != nil || network != "tcp" {
			return errList
		}
		attempt.Host = ip
	}
	return nil
}
