package demo

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

// A logout runs inside a request of the session with that identity.
type logout func(context.Context, *reseal.Manager, reseal.Identity) error

var logouts = []struct {
	kind string
	run  logout
}{
	{"session", func(ctx context.Context, m *reseal.Manager, _ reseal.Identity) error { return m.Logout(ctx) }},
	{"subject", func(ctx context.Context, m *reseal.Manager, id reseal.Identity) error {
		return m.LogoutSubject(ctx, id.Issuer, id.Subject)
	}},
	{"index", func(ctx context.Context, m *reseal.Manager, id reseal.Identity) error {
		return m.LogoutSubject(ctx, id.Issuer, id.Subject, id.SessionIndex)
	}},
	{"everyone", func(ctx context.Context, m *reseal.Manager, _ reseal.Identity) error { return m.LogoutAll(ctx) }},
}

// BenchmarkLogout times a logout from its call until all of 5 Managers, which
// have the session cached, refuse a request with its cookies. They are in one
// process, each with connections of its own. Run it with -benchtime 200x.
func BenchmarkLogout(b *testing.B) {
	defer slog.SetLogLoggerLevel(slog.SetLogLoggerLevel(slog.LevelWarn)) // Refusals are logged at the level below.
	for _, backEnd := range backEnds {
		b.Run(backEnd.name, func(b *testing.B) {
			urls, _ := backEnd.start(b)
			nodes, n := startManagers(b, urls), 0
			for _, l := range logouts {
				b.Run(l.kind, func(b *testing.B) {
					var times []time.Duration
					for b.Loop() {
						n++
						times = append(times, timeLogout(b, nodes, n, l.run))
					}
					slices.Sort(times)
					b.ReportMetric(0, "ns/op")
					for unit, percent := range map[string]int{"p50-ms": 50, "p99-ms": 99, "max-ms": 100} {
						b.ReportMetric(times[(len(times)*percent+99)/100-1].Seconds()*1000, unit)
					}
				})
			}
		})
	}
}

func startManagers(b *testing.B, urls []string) []*reseal.Manager {
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	require.NoError(b, err)
	nodes, errs := make([]*reseal.Manager, len(urls)), make([]error, len(urls))
	var starting sync.WaitGroup
	for i, url := range urls {
		s, closer, err := shareurl.Open(b.Context(), url, ring)
		require.NoError(b, err)
		b.Cleanup(func() { _ = closer.Close() })
		starting.Go(func() {
			nodes[i], errs[i] = reseal.New(reseal.Config{Keys: ring, Sharing: reseal.Sharing{Stores: []store.Revocations{s}}})
		})
	}
	starting.Wait()
	require.NoError(b, errors.Join(errs...))
	for _, m := range nodes {
		b.Cleanup(func() { m.Close() })
		await(b, "a node is healthy", func() bool { return m.Health() == nil })
	}
	return nodes
}

func timeLogout(b *testing.B, nodes []*reseal.Manager, n int, run logout) time.Duration {
	home, id := nodes[n%len(nodes)], reseal.Identity{Issuer: "example", Subject: "user" + strconv.Itoa(n), SessionIndex: strconv.Itoa(n)}
	request := resealtest.LoggedIn(home, httptest.NewRequest(http.MethodGet, "/", nil), id)
	within := func(m *reseal.Manager, f func(context.Context) error) (err error) {
		m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { err = f(r.Context()) })).
			ServeHTTP(httptest.NewRecorder(), request)
		return err
	}
	refusal := func(m *reseal.Manager) error {
		return within(m, func(ctx context.Context) error { _, err := m.Session(ctx); return err })
	}
	for _, m := range nodes {
		require.NoError(b, refusal(m))
	}
	time.Sleep(rand.N(50 * time.Millisecond)) // Logouts do not come in step with the SQL polls.

	start, done := time.Now(), make(chan error, 1)
	go func() { done <- within(home, func(ctx context.Context) error { return run(ctx, home, id) }) }()
	for _, m := range nodes {
		for !errors.Is(refusal(m), reseal.ErrRevoked) {
			require.Less(b, time.Since(start), testproc.Patience)
			time.Sleep(100 * time.Microsecond)
		}
	}
	took := time.Since(start)
	require.NoError(b, <-done)
	return took
}
