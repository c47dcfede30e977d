package prometheus_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/reseal-go/reseal"
	resealprom "github.com/reseal-go/reseal/adapter/prometheus"
	"github.com/reseal-go/reseal/resealtest"
)

func ExampleNewCollector() {
	c := resealtest.NewCluster(1, reseal.Config{Application: "shop"})
	defer c.Close()
	m := c.Node(0) // or any Manager

	registry := prometheus.NewRegistry()
	registry.MustRegister(resealprom.NewCollector(m))
	metrics := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})

	fmt.Println(c.NewBrowser().Login(0, reseal.Identity{Subject: "user1"}))
	w := httptest.NewRecorder()
	metrics.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(w.Body.String()) {
		if strings.HasPrefix(line, "reseal_logins_total") {
			fmt.Print(line)
		}
	}
	// Output:
	// <nil>
	// reseal_logins_total{application="shop"} 1
}
