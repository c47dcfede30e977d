package vectors

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/gorilla"
	"github.com/reseal-go/reseal/sealer"
	"github.com/reseal-go/reseal/upstream"
	"github.com/reseal-go/reseal/virtual"
)

const (
	featuresOfFirst  = "features-751b5c9.json"
	featuresOfSecond = "features-4367f23.json"
)

// features is testdata/features-COMMIT.json.
type features struct {
	Now            int64   `json:"now"`
	Sealed         string  `json:"sealed"`
	Gorilla        string  `json:"gorilla"`
	Virtual        string  `json:"virtual"`
	Proxied        proxied `json:"proxied"`
	ProxiedVirtual proxied `json:"proxied_virtual"`
	Labelled       string  `json:"labelled"`
}

type proxied struct {
	Cookies string `json:"cookies"`
	Backend string `json:"backend"`
}

func forEachRelease(t *testing.T, test func(*testing.T, features, reseal.Config)) {
	for _, file := range []string{featuresOfFirst, featuresOfSecond} {
		t.Run(file, func(t *testing.T) {
			f := load[features](t, file)
			test(t, f, config(t, visit{}, f.Now))
		})
	}
}

// get returns the body of a response.
func get(m *reseal.Manager, h http.Handler, target, cookies string) string {
	r, w := httptest.NewRequest(http.MethodGet, "https://app.example.org"+target, nil), httptest.NewRecorder()
	r.Header.Set("Cookie", cookies)
	m.Middleware(h).ServeHTTP(w, r)
	return w.Body.String()
}

func byTenant(t *testing.T, m *reseal.Manager, name string) *virtual.Manager {
	t.Helper()
	v, err := virtual.New(m, virtual.Config{Name: name, Required: []virtual.Identifier{virtual.Query("tenant")}})
	require.NoError(t, err)
	return v
}

func TestASealersValueOpens(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f features, c reseal.Config) {
		plain, err := sealer.New(c.Keys, "default", "example").Open(unhex(t, f.Sealed), []byte("cart"), c.Now())
		require.NoError(t, err)
		assert.Equal(t, "tea", string(plain))
	})
}

func TestAGorillaCodecsValueOpens(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f features, c reseal.Config) {
		codec, err := gorilla.NewCodec(gorilla.CodecConfig{Keys: c.Keys, Now: c.Now})
		require.NoError(t, err)
		var cart []string
		require.NoError(t, codec.Decode("cart", f.Gorilla, &cart))
		assert.Equal(t, []string{"tea", "ink"}, cart)
	})
}

func TestVirtualSessionsOpen(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f features, c reseal.Config) {
		m := start(t, c)
		v := byTenant(t, m, "")
		cart := v.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s, err := v.Session(r.Context())
			require.NoError(t, err)
			fmt.Fprint(w, s.Values("cart"))
		}))
		assert.Equal(t, "[tea jam]", get(m, cart, "/?tenant=a", f.Virtual))
		assert.Equal(t, "[ink]", get(m, cart, "/?tenant=b", f.Virtual))
	})
}

// echo stands for every backend, and answers with its address and the cookies that it got.
type echo struct{}

func (echo) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	fmt.Fprint(w, r.URL.Host, " ", r.Header.Get("Cookie"))
	response := w.Result()
	response.Request = r
	return response, nil
}

func proxy(t *testing.T, m *reseal.Manager) http.Handler {
	t.Helper()
	p, err := upstream.New(upstream.Config{
		Name: "app", Backends: []string{"http://127.0.0.1:3001", "http://127.0.0.1:3002", "http://127.0.0.1:3003"},
		ReverseProxy: httputil.ReverseProxy{Transport: echo{}},
	})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, p.Close()) })
	return p.Handler(m)
}

func (p proxied) assertKept(t *testing.T, m *reseal.Manager, h http.Handler) {
	t.Helper()
	assert.Equal(t, p.Backend+" JSESSIONID=one", get(m, h, "/?tenant=a", p.Cookies))
	assert.Equal(t, p.Backend+" till=open; JSESSIONID=one", get(m, h, "/shop?tenant=a", p.Cookies))
}

func TestKeptCookiesOpen(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f features, c reseal.Config) {
		m := start(t, c)
		f.Proxied.assertKept(t, m, proxy(t, m))
	})
}

func TestKeptCookiesOfAVirtualSessionOpen(t *testing.T) {
	f := load[features](t, featuresOfSecond)
	m := start(t, config(t, visit{}, f.Now))
	f.ProxiedVirtual.assertKept(t, m, byTenant(t, m, "proxied").Middleware(proxy(t, m)))
}

func TestALabelOpens(t *testing.T) {
	f := load[features](t, featuresOfSecond)
	m := start(t, config(t, visit{}, f.Now))
	label := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := m.Session(r.Context())
		require.NoError(t, err)
		fmt.Fprint(w, s.Label())
	})
	assert.Equal(t, "Firefox on Linux", get(m, label, "/", f.Labelled))
}
