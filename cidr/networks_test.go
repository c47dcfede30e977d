package cidr

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func networks(t testing.TB, list ...string) Networks {
	t.Helper()
	n, err := ParseNetworks(list)
	require.NoError(t, err)
	return n
}

// addr parses s; "" is the zero Addr.
func addr(s string) netip.Addr {
	if s == "" {
		return netip.Addr{}
	}
	return netip.MustParseAddr(s)
}

func TestRule14_AddressesMatch(t *testing.T) {
	unreliable := networks(t, "198.51.100.0/25", "198.51.100.128/25", "10.1.0.0/16", " 10.0.0.0/8 ",
		"::ffff:203.0.113.0/120", "2001:db8:a::/48", "::/96")
	for _, tc := range []struct {
		name, a, b string
		prefix     int
		want       bool
	}{
		{"equal", "192.0.2.1", "192.0.2.1", 0, true},
		{"different", "192.0.2.1", "192.0.2.2", 0, false},
		{"mapped is IPv4", "::ffff:192.0.2.1", "192.0.2.1", 0, true},
		{"zones are ignored", "fe80::1%eth0", "fe80::1%eth1", 0, true},
		{"one network", "198.51.100.0", "198.51.100.127", 0, true},
		{"adjacent networks stay apart", "198.51.100.127", "198.51.100.128", 0, false},
		{"only one is inside", "198.51.100.1", "192.0.2.1", 0, false},
		{"nested networks", "10.1.0.1", "10.2.0.1", 0, true},
		{"mapped network", "203.0.113.1", "::ffff:203.0.113.2", 0, true},
		{"IPv6 network", "2001:db8:a:1::1", "2001:db8:a:2::1", 0, true},
		{"families differ", "::10.0.0.1", "10.0.0.1", 0, false},
		{"privacy addresses by default", "2001:db8::1", "2001:db8::2", 0, false},
		{"privacy addresses by prefix", "2001:db8::1%a", "2001:db8::2%b", 64, true},
		{"another prefix", "2001:db8::1", "2001:db8:0:1::1", 64, false},
		{"prefix leaves IPv4 alone", "::ffff:192.0.2.1", "::ffff:192.0.2.2", 8, false},
		{"negative prefix", "2001:db8::1", "2001:db8::2", -1, false},
		{"oversized prefix", "2001:db8::1", "2001:db8::2", 129, false},
		{"no addresses", "", "", 64, false},
		{"one address", "", "::", 64, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			m := Matcher{Unreliable: unreliable, IPv6Prefix: tc.prefix}
			a, b := addr(tc.a), addr(tc.b)
			assert.Equal(t, tc.want, m.Same(a, b))
			assert.Equal(t, tc.want, m.Same(b, a))
			assert.Zero(t, testing.AllocsPerRun(10, func() { m.Same(a, b) }))
		})
	}
}

func TestRule14_AgreesWithALinearSearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(14, 14))
	// Few distinct bytes, so that networks nest and addresses land on their edges.
	random := func() netip.Addr {
		b := make([]byte, 4+12*rng.IntN(2))
		for i := range b {
			b[i] = []byte{0, 0, 0, 0, 0, 1, 128, 255}[rng.IntN(8)]
		}
		a, _ := netip.AddrFromSlice(b)
		return a.Unmap()
	}
	for range 300 {
		var list []string
		for range rng.IntN(20) {
			a := random()
			list = append(list, netip.PrefixFrom(a, rng.IntN(a.BitLen()+1)).Masked().String())
		}
		m := Matcher{Unreliable: networks(t, list...)}
		for range 50 {
			a, b := random(), random()
			contains, same := false, a == b
			for _, entry := range list {
				p := netip.MustParsePrefix(entry)
				contains = contains || p.Contains(a)
				same = same || p.Contains(a) && p.Contains(b)
			}
			require.Equal(t, contains, m.Unreliable.Contains(a), "%v in %v", a, list)
			require.Equal(t, same, m.Same(a, b), "%v and %v in %v", a, b, list)
		}
	}
}

func TestBadNetworksAreQuotedWithTheirFix(t *testing.T) {
	for entry, fix := range map[string]string{
		"":                    `such as "10.0.0.0/8"`,
		"proxy.example":       "no host name",
		"10.0.0.1:80":         "or port",
		"10.0.0.0/33":         "from 0 to 32",
		"::/":                 "from 0 to 128",
		"10.1.2.3/8":          `"10.0.0.0/8" for the network or "10.1.2.3"`,
		"fe80::1%eth0":        "zones",
		"::ffff:10.0.0.0/8":   "write it as IPv4",
		"10.0.0.0/8, ::1/128": "an entry of its own",
	} {
		_, err := ParseNetworks([]string{"192.0.2.1", entry})
		assert.ErrorContains(t, err, fmt.Sprintf("%q", entry))
		assert.ErrorContains(t, err, fix)
	}
	_, err := ParseNetworks([]string{strings.Repeat("x", 1<<20)})
	require.Error(t, err)
	assert.Less(t, len(err.Error()), 300)
	_, err = ParseNetworks(make([]string, maxNetworks+1))
	assert.ErrorContains(t, err, "limit of 65536")
}

func BenchmarkContains(b *testing.B) {
	for _, size := range []int{1, 100} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			list := make([]string, size)
			for i := range list {
				list[i] = fmt.Sprintf("10.%d.0.0/16", 2*i)
			}
			n, a := networks(b, list...), addr("10.77.0.1")
			for b.Loop() {
				n.Contains(a)
			}
		})
	}
}
