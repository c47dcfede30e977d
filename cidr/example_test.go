package cidr_test

import (
	"fmt"
	"log"
	"net/http"
	"net/netip"

	"github.com/reseal-go/reseal/cidr"
)

func ExampleResolver() {
	proxies, err := cidr.ParseNetworks([]string{"10.0.0.0/8"})
	if err != nil {
		log.Fatal(err)
	}
	resolver, err := cidr.NewResolver(proxies, "X-Forwarded-For")
	if err != nil {
		log.Fatal(err)
	}
	// The client claimed to be 203.0.113.9; the proxy appended what it saw.
	fmt.Println(resolver.Client(&http.Request{
		RemoteAddr: "10.0.0.1:4000",
		Header:     http.Header{"X-Forwarded-For": {"203.0.113.9, 192.0.2.1"}},
	}))
	// Output: 192.0.2.1 true
}

func ExampleMatcher() {
	gateways, err := cidr.ParseNetworks([]string{"198.51.100.0/24"})
	if err != nil {
		log.Fatal(err)
	}
	m := cidr.Matcher{Unreliable: gateways}
	bound := netip.MustParseAddr("198.51.100.7")
	fmt.Println(m.Same(bound, netip.MustParseAddr("198.51.100.8")))
	fmt.Println(m.Same(bound, netip.MustParseAddr("192.0.2.1")))
	// Output:
	// true
	// false
}
