package gateway

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	resealprom "github.com/reseal-go/reseal/adapter/prometheus"
	"github.com/reseal-go/reseal/admin"
)

// TokenVariable holds the admin API's token, if no other is given.
const TokenVariable = "RESEAL_ADMIN_TOKEN"

const minToken = 16

func (g *gateway) privateHandler(t *traffic, stopping *atomic.Bool) (http.Handler, error) {
	api, err := admin.New(g.m, g.authorize)
	if err != nil {
		return nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(resealprom.NewCollector(g.m), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for class := 1; class < len(t.byClass); class++ {
		registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "reseal_gateway_requests_total", Help: "Requests to the public listener, by the class of their status.",
			ConstLabels: prometheus.Labels{"status": strconv.Itoa(class) + "xx"},
		}, func() float64 { return float64(t.byClass[class].Load()) }))
	}
	ready := admin.Readiness(g.m)
	mux := http.NewServeMux()
	mux.Handle("GET /livez", admin.Liveness(g.m))
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if !stopping.Load() {
			ready.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusServiceUnavailable)
		fmt.Fprintln(w, `{"health":"stopping"}`)
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("/admin/", api)
	return mux, nil
}

// authorize wants a token for all but the status. A private address is not enough: a
// backend that fetches URLs for its users can reach it.
func (g *gateway) authorize(r *http.Request, op admin.Operation) error {
	token, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	got, want := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(g.adminToken))
	if op.Action == admin.Status || g.adminToken != "" && subtle.ConstantTimeCompare(got[:], want[:]) == 1 {
		return nil
	}
	g.log.Log(slog.LevelWarn, "gateway: refused a call to the admin API; it needs $"+TokenVariable+" or private.admin_token as a Bearer token")
	return errors.New("no token")
}
