package main

import (
	"cmp"
	"context"
	"encoding/pem"
	"errors"
	"flag"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/device"
	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/ontop/duration"
)

// A node stands in for one that has never seen the session, and for a request to it.
type node struct {
	config      reseal.Config // as the flags gave it
	at          time.Time
	from        netip.Addr
	certificate string
}

func (n *node) define(flags *flag.FlagSet) {
	c := &n.config
	flags.Func("from", "the client's IP `ADDRESS` (default: do not check it)", n.setAddress)
	flags.Func("at", "judge at this `TIME`: 2030-01-02T15:04:05Z, or from now as in -10m and +2h", n.setTime)
	flags.StringVar(&n.certificate, "client-cert", "", "the client's certificate, in a PEM `FILE`, for a session bound to one")
	flags.StringVar(&c.Application, "application", "", "the `NAME` in the nodes' Application (default: guess from the cookie's name)")
	durationFlag(flags, &c.Lifetime, "lifetime", "the nodes' Lifetime: a `DURATION` (default: as sealed in the cookie)")
	durationOrOffFlag(flags, &c.IdleTimeout, "idle-timeout", "the nodes' IdleTimeout: a `DURATION` or off (default 1h)")
	durationFlag(flags, &c.Remember.Lifetime, "remember-lifetime", "the nodes' Remember.Lifetime: a `DURATION` (default: as sealed)")
	durationOrOffFlag(flags, &c.Remember.IdleTimeout, "remember-idle-timeout", "the nodes' Remember.IdleTimeout: a `DURATION` or off (default 7d)")
	durationFlag(flags, &c.Anonymous.Lifetime, "anonymous-lifetime", "the nodes' Anonymous.Lifetime: a `DURATION` (default: as sealed)")
	durationOrOffFlag(flags, &c.Anonymous.IdleTimeout, "anonymous-idle-timeout", "the nodes' Anonymous.IdleTimeout: a `DURATION` or off (default 5m, or off if remembered)")
	flags.BoolVar(&c.Anonymous.AnyAddress, "anonymous-any-address", false, "the nodes set Anonymous.AnyAddress")
	durationFlag(flags, &c.LockAfter, "lock-after", "the nodes' LockAfter: a `DURATION` (default: never)")
	clockSkewFlag(flags, &c.ClockSkew)
	flags.Var((*list)(&c.UnreliableNetworks), "unreliable-network", "a `CIDR` of the nodes' UnreliableNetworks; may repeat")
	flags.Var((*list)(&c.Index.Attributes), "index-attribute", "a `NAME` of the nodes' Index.Attributes, for logouts by it; may repeat")
	flags.BoolVar(&c.Address.Strict, "strict-address", false, "the nodes set Address.Strict")
	flags.BoolVar(&c.Device.Roaming, "device-roaming", false, "the nodes set Device.Roaming")
	durationFlag(flags, &c.Device.Deadline, "device-deadline", "the nodes' Device.Deadline: a `DURATION` (default: none)")
	flags.Func("ipv6-prefix", "the nodes' Address.IPv6Prefix, in `BITS` (default 128)", func(s string) (err error) {
		if c.Address.IPv6Prefix, err = strconv.Atoi(s); err != nil {
			return errors.New("takes a number of bits, such as 64")
		}
		return nil
	})
}

func (n *node) setAddress(s string) error {
	addr, err := netip.ParseAddr(strings.Trim(s, "[] "))
	if err != nil {
		withPort, err := netip.ParseAddrPort(s)
		if err != nil {
			return errors.New("takes an IP address, such as 192.0.2.1 or 2001:db8::1")
		}
		addr = withPort.Addr()
	}
	n.from = addr.Unmap().WithZone("")
	return nil
}

func (n *node) setTime(s string) (err error) {
	if n.at, err = time.Parse(time.RFC3339, strings.Replace(s, " ", "T", 1)); err == nil && n.at.Unix() > 0 {
		return nil
	}
	offset, err := duration.Parse(s[1:])
	switch {
	case err == nil && s[0] == '+':
		n.at = time.Now().Add(offset)
	case err == nil && s[0] == '-':
		n.at = time.Now().Add(-offset)
	default:
		return errors.New("takes a time with its zone, such as 2030-01-02T15:04:05Z, or an offset such as -10m or +2h")
	}
	return nil
}

// settings completes the Config. A lifetime that is not given is as long as can be,
// which leaves it to the expiry in the cookie.
func (n *node) settings() reseal.Config {
	c := n.config
	c.Remember.Lifetime = cmp.Or(c.Remember.Lifetime, longestLifetime)
	c.Lifetime = cmp.Or(c.Lifetime, c.Remember.Lifetime)
	c.Anonymous.Lifetime = cmp.Or(c.Anonymous.Lifetime, c.Remember.Lifetime)
	c.Cookie = reseal.Cookie{Name: stem, Budget: 30_000}
	c.PersistedAttributes = []string{"*"}
	c.Device.Protocol = device.Credentials() // for Roaming and Deadline
	c.Now = func() time.Time { return n.at }
	return c
}

func (n *node) readCertificate() error {
	if n.certificate == "" {
		return nil
	}
	data, err := readFile("client-cert", n.certificate)
	if err != nil {
		return err
	}
	for block, rest := pem.Decode([]byte(textfile.Plain(data))); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			n.config.Channel = func(*http.Request) []byte { return block.Bytes }
			return nil
		}
	}
	return errors.New("--client-cert: the file has no certificate; give one in PEM")
}

// A verdict is a Manager's answer to a request.
type verdict struct {
	err     error
	session *reseal.Session // also of a refusal, if the session is authentic
}

// judge sends a request with the Cookie header to a new Manager.
func (n *node) judge(ctx context.Context, c reseal.Config, header string, anonymous bool) (v verdict, err error) {
	if !n.from.IsValid() {
		c.Address, c.UnreliableNetworks, c.Device.Roaming = reseal.Address{Disabled: true}, nil, false
	}
	var refused *reseal.Session
	c.OnEvent = func(e reseal.Event) {
		if e.Kind == reseal.Refused {
			refused = e.Session
		}
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
	if err != nil {
		return v, err
	}
	r.Header.Set("Cookie", header)
	r.RemoteAddr = netip.AddrPortFrom(n.from, 1).String()
	m, err := reseal.New(c)
	if err != nil {
		return v, err
	}
	ask := m.Session
	if anonymous {
		ask = m.Anonymous
	}
	m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		v.session, v.err = ask(r.Context())
	})).ServeHTTP(httptest.NewRecorder(), r)
	err = m.Close() // delivers the events
	v.session = cmp.Or(v.session, refused)
	return v, err
}
