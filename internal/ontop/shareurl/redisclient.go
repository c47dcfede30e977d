package shareurl

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const maxRedisPool = 1_000_000 // go-redis allocates by it, or panics

var redisRefusals = []refusal{
	{"ssl tls", "write rediss:// for TLS"},
	{"ssl_cert_reqs ssl_check_hostname verifyPeer", "rediss:// verifies the server, unless skip_verify=true"},
	{"ssl_ca_certs ssl_ca_path ssl_ca_data", "add the authority to the system's"},
	{"ssl_certfile ssl_keyfile", "a URL cannot give a client certificate"},
	{"read_only replica_only route_by_latency route_randomly use_disconnected_replicas", "a replica may lack a logout"},
}

var errRedisOptions = errors.New("the path must be a database's number, and each parameter a valid one of go-redis, such as dial_timeout=5s")

// redisClient rewrites a URL as go-redis reads it, and does not connect yet.
func redisClient(scheme string, p parts) (redis.UniversalClient, error) {
	scheme, kind, _ := strings.Cut(scheme, "+")
	if err := checkRedisParameters(p.query); err != nil {
		return nil, err
	}
	defaultPort, socket := "6379", ""
	switch kind {
	case "sentinel":
		defaultPort = "26379"
	case "unix":
		socket, p.path = "/"+p.path, ""
	}
	network, addresses, err := p.servers(defaultPort, socket)
	if err != nil {
		return nil, err
	}
	for _, address := range addresses[1:] {
		p.query.Add("addr", address)
	}
	u := url.URL{Scheme: scheme, Host: addresses[0], Path: p.path}
	isSentinel, isCluster := kind == "sentinel" || p.query.Has("master_name"), kind == "cluster" || p.query.Has("addr")
	switch {
	case network == "unix" && (scheme == "rediss" || isSentinel || isCluster):
		return nil, errors.New("a socket takes no TLS, Sentinel or Cluster")
	case isSentinel && kind != "cluster":
		return sentinelClient(u, p, kind == "sentinel")
	case p.query.Has("password"):
		return nil, errors.New("the password goes before the host, as in redis://:PASSWORD@HOST")
	case isCluster:
		return clusterClient(u, p)
	case network == "unix":
		u.Host = "localhost"
	}
	u.RawQuery = p.query.Encode()
	options, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, errRedisOptions
	}
	options.Network, options.Addr = network, addresses[0]
	options.Username, options.Password, options.ContextTimeoutEnabled = p.user, p.password, true
	return redis.NewClient(options), nil
}

func checkRedisParameters(query url.Values) error {
	for name, values := range query {
		n, _ := strconv.ParseInt(values[len(values)-1], 10, 64)
		if (strings.HasSuffix(name, "pool_size") || strings.HasSuffix(name, "_conns")) && max(n, -n) > maxRedisPool {
			return errors.New("a pool takes up to a million connections")
		}
	}
	if slices.ContainsFunc(query["addr"], func(s string) bool { return !isAddress(s) || !hasPort(s) }) || len(query["addr"]) > maxHosts {
		return errors.New("addr takes one HOST:PORT, and may repeat up to 64 times")
	}
	return refuse(query, redisRefusals)
}

func clusterClient(u url.URL, p parts) (redis.UniversalClient, error) {
	if p.path != "" && p.path != "0" {
		return nil, errors.New("a Cluster has only database 0")
	}
	u.Path, u.RawQuery = "", p.query.Encode()
	options, err := redis.ParseClusterURL(u.String())
	if err != nil {
		return nil, errRedisOptions
	}
	options.Username, options.Password, options.ContextTimeoutEnabled = p.user, p.password, true
	// A client that starts must get past a node that hangs.
	options.ReadTimeout = cmp.Or(options.ReadTimeout, 3*time.Second)
	return redis.NewClusterClient(options), nil
}

// sentinelClient reads both redis+sentinel://, whose account is the primary's, and
// go-redis's redis://…?master_name=, whose account is the sentinels'.
func sentinelClient(u url.URL, p parts, hasOwnScheme bool) (redis.UniversalClient, error) {
	name := take(p.query, "master_name", "sentinelMasterId")
	if name == "" {
		name, u.Path, _ = strings.Cut(p.path, "/")
	}
	if name == "" {
		return nil, errors.New("the URL must name the master, as in redis+sentinel://HOST,HOST/MASTER_NAME")
	}
	sentinelUser, sentinelPassword := take(p.query, "sentinel_username"), take(p.query, "sentinel_password")
	u.RawQuery = p.query.Encode()
	options, err := redis.ParseFailoverURL(u.String())
	if err != nil {
		return nil, errRedisOptions
	}
	if hasOwnScheme {
		options.Username, options.Password = cmp.Or(p.user, options.Username), cmp.Or(p.password, options.Password)
	} else {
		sentinelUser, sentinelPassword = cmp.Or(p.user, sentinelUser), cmp.Or(p.password, sentinelPassword)
	}
	options.MasterName, options.SentinelUsername, options.SentinelPassword = name, sentinelUser, sentinelPassword
	options.ContextTimeoutEnabled = true
	// With go-redis's defaults, leaving a sentinel that hangs takes half a minute.
	options.ReadTimeout, options.MaxRetries = cmp.Or(options.ReadTimeout, 2*time.Second), cmp.Or(options.MaxRetries, -1)
	return redis.NewFailoverClient(options), nil
}
