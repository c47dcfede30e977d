package simulation

import (
	"cmp"
	"log/slog"
	"net/http"
	"time"

	"pgregory.net/rapid"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/device"
)

const (
	cookiePrefix    = "__Host-"
	passiveHeader   = "Passive"
	activationDelay = 2 * time.Minute
	rememberIdle    = 25 * time.Minute
	rememberFor     = time.Hour
	proofLife       = 5 * time.Minute
	offerLife       = 2 * time.Minute
)

var (
	// The first two overlap, so matching is not transitive.
	unreliableNetworks = []string{"198.51.100.0/25", "198.51.100.64/26", "203.0.113.0/24", "2001:db8:f::/48"}

	addresses = []string{
		"192.0.2.1", "2001:db8::1", "192.0.2.2", "2001:db8::2", "::ffff:192.0.2.1", "2001:db8:1::1",
		"198.51.100.1", "198.51.100.65", "198.51.100.200", "203.0.113.1", "2001:db8:f:1::1", "2001:db8:f:2::1",
	}

	accounts = []account{{"idp1", "user1"}, {"idp1", "user2"}, {"idp2", "user1"}}
)

// settings are a scenario's configuration. A zero duration is off.
type settings struct {
	lifetime, idle, lockAfter, grace, skew time.Duration

	remember, sharing, strict, anyAddress, devices bool
	ipv6Prefix, cacheSize                          int
	clocks                                         []time.Duration // how far ahead each node is
}

func drawSettings(t *rapid.T) settings {
	d := drawRoll(t).dice()
	s := settings{
		lifetime:   pick(d, 12*time.Minute, 40*time.Minute),
		idle:       pick(d, 0, 5*time.Minute, 5*time.Minute, 10*time.Minute),
		lockAfter:  pick(d, 0, 0, 3*time.Minute),
		grace:      pick(d, 0, 10*time.Second, time.Minute, time.Minute),
		skew:       pick(d, 0, 2*time.Second, 30*time.Second, 30*time.Second),
		remember:   d.percent(50),
		sharing:    d.percent(75),
		ipv6Prefix: pick(d, 0, 64),
		cacheSize:  pick(d, 1, 2, 4, 1000, 1000),
	}
	switch d.IntN(8) {
	case 0:
		s.strict = true
	case 1:
		s.anyAddress, s.ipv6Prefix = true, 0
	}
	for range 2 + d.IntN(3) {
		s.clocks = append(s.clocks, pick(d, 0, s.skew, d.upTo(s.skew)))
	}
	s.devices = d.percent(40)
	return s
}

// longest is the lifetime that revocation records must cover.
func (s settings) longest() time.Duration {
	if s.remember {
		return rememberFor
	}
	return s.lifetime
}

// refresh is the default refresh interval of a session.
func refresh(l *login) time.Duration {
	return min(time.Minute, cmp.Or(l.idle/10, time.Minute))
}

func (s settings) config() reseal.Config {
	c := reseal.Config{
		PersistedAttributes: []string{"*"},
		Lifetime:            s.lifetime,
		IdleTimeout:         cmp.Or(s.idle, reseal.Off),
		LockAfter:           s.lockAfter,
		StepUpGrace:         cmp.Or(s.grace, reseal.Off),
		ClockSkew:           cmp.Or(s.skew, reseal.Off),
		CacheSize:           s.cacheSize,
		Address:             reseal.Address{Disabled: s.anyAddress, Strict: s.strict, IPv6Prefix: s.ipv6Prefix},
		Passive:             func(r *http.Request) bool { return r.Header.Get(passiveHeader) != "" },
		Logger:              slog.New(slog.DiscardHandler),
	}
	if !s.anyAddress {
		c.UnreliableNetworks = unreliableNetworks
	}
	if s.remember {
		c.Remember = reseal.Remember{Lifetime: rememberFor, IdleTimeout: rememberIdle}
	}
	if s.devices {
		c.Device = reseal.Device{Protocol: device.Credentials(), ProofLifetime: proofLife}
	}
	return c
}
