// Package gateway is `reseal serve`. It assembles the public packages into a reverse
// proxy and a forward-auth service; docs/gateway.md is its manual.
//
// [Load] reads the settings, [Check] tries them, and [Serve] runs them. A request goes
// through server.go to site.go, which finds its route (route.go, path.go), guards it,
// and hands it to the proxy (proxy.go) or answers the proxy that asked (forward.go).
package gateway
