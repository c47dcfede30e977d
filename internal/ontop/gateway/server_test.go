package gateway

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func freeAddress(t *testing.T) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, l.Close())
	return l.Addr().String()
}

// writeCertificate writes NAME.crt and NAME.key, and returns a client that trusts only them.
func writeCertificate(t *testing.T, dir, name string) *http.Client {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	text, pool := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), x509.NewCertPool()
	writeFile(t, dir, name+".crt", string(text))
	writeFile(t, dir, name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
	pool.AppendCertsFromPEM(text)
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: pool}, DisableKeepAlives: true, ForceAttemptHTTP2: true}}
}

// A running node serves on real sockets.
type running struct {
	public, private string
	log             syncBuffer
	stop            context.CancelFunc
	stopped         chan error
}

func start(t *testing.T, dir, more string) *running {
	t.Helper()
	writeFile(t, dir, "sealer.keys", keyFile)
	text := strings.Replace(base, "https://id.example", "http://"+freeAddress(t), 1) + "listen: 127.0.0.1:0\nprivate: {listen: '127.0.0.1:0', admin_token: {env: TOKEN}}\n" + more
	c, err := Load(writeFile(t, dir, "g.yaml", text), nil, environment)
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	n := &running{stop: stop, stopped: make(chan error, 1)}
	go func() {
		n.stopped <- Serve(ctx, c, &n.log)
		close(n.stopped)
	}()
	t.Cleanup(func() { assert.NoError(t, <-n.stopped) })
	require.Eventually(t, func() bool { return strings.Contains(n.log.String(), "listening") }, 20*time.Second, 5*time.Millisecond)
	addresses := regexp.MustCompile(`address=(\S+)`).FindAllStringSubmatch(n.log.String(), 2)
	n.private, n.public = addresses[0][1], addresses[1][1]
	return n
}

// fetch returns the status and the body, or the error.
func fetch(client *http.Client, method, url, body, token string) string {
	r, _ := http.NewRequestWithContext(context.Background(), method, url, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+token)
	r.Header.Set("Accept", "*/*")
	res, err := client.Do(r)
	if err != nil {
		return err.Error()
	}
	defer res.Body.Close()
	text, _ := io.ReadAll(res.Body)
	return res.Status + " " + string(text)
}

func TestPrivateListenerAloneHasHealthMetricsAndAdmin(t *testing.T) {
	n := start(t, t.TempDir(), "log: {requests: true}")
	get := func(address, path, token string) string {
		return fetch(http.DefaultClient, http.MethodGet, "http://"+address+path, "", token)
	}
	for _, path := range []string{"/readyz", "/livez", "/metrics", "/admin/status"} {
		assert.Regexp(t, "^200", get(n.private, path, ""))
		assert.Regexp(t, "^401", get(n.public, path+"?code=hunter2", ""))
	}
	assert.Contains(t, get(n.private, "/metrics", ""), `reseal_gateway_requests_total{status="4xx"} 4`)
	assert.Regexp(t, "^403", get(n.private, "/admin/sessions?issuer=a&subject=b", ""))
	assert.Regexp(t, "^403", get(n.private, "/admin/sessions?issuer=a&subject=b", "0123456789abcdeX"))
	assert.Regexp(t, "^200", get(n.private, "/admin/sessions?issuer=a&subject=b", environment("TOKEN")))
	assert.Contains(t, n.log.String(), "path=/metrics status=401")
	assert.NotContains(t, n.log.String(), "hunter2")
	assert.Contains(t, n.log.String(), "trusted_proxies")
}

func TestStopLetsARequestFinish(t *testing.T) {
	arrived, finish := make(chan bool), make(chan bool)
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(arrived)
		<-finish
		_, _ = io.WriteString(w, "whole")
	}))
	defer backend.Close()
	n := start(t, t.TempDir(), "routes: [{path: /, public: true, upstream: "+backend.URL+"}]")
	got := make(chan string)
	go func() { got <- fetch(http.DefaultClient, http.MethodGet, "http://"+n.public, "", "") }()
	<-arrived
	n.stop()
	assert.Eventually(t, func() bool {
		return strings.HasPrefix(fetch(http.DefaultClient, http.MethodGet, "http://"+n.private+"/readyz", "", ""), "503")
	}, 20*time.Second, 5*time.Millisecond)
	close(finish)
	assert.Equal(t, "200 OK whole", <-got)
}

func TestCertificateIsReloadedAndABadOneIsNot(t *testing.T) {
	dir := t.TempDir()
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	defer backend.Close()
	first := writeCertificate(t, dir, "tls")
	n := start(t, dir, "tls: {certificate: tls.crt, key: tls.key}\nroutes: [{path: /, public: true, upstream: "+backend.URL+"}]")
	works := func(client *http.Client) bool {
		return fetch(client, http.MethodPost, "https://"+n.public, "echo", "") == "200 OK echo"
	}
	writeFile(t, dir, "tls.key", "half written")
	assert.Eventually(t, func() bool {
		return assert.True(t, works(first)) && strings.Contains(n.log.String(), "the last good one stays")
	}, 20*time.Second, 100*time.Millisecond)
	second := writeCertificate(t, dir, "tls")
	assert.Eventually(t, func() bool { return works(second) }, 20*time.Second, 100*time.Millisecond)
}

// A pipeListener has one connection in memory, so that a test can move its clock.
type pipeListener struct {
	net.Listener
	conns chan net.Conn
}

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) Close() error {
	close(l.conns)
	return nil
}

type pipeEnd struct{ net.Conn }

func (pipeEnd) CloseWrite() error { return nil }

func TestClientMayBeSlowButNotStall(t *testing.T) {
	for _, c := range []struct {
		name                 string
		sendPause, takePause time.Duration
		fails                bool
	}{
		{"slow", 50 * time.Second, 50 * time.Second, false},
		{"stalls in its body", 70 * time.Second, 0, true},
		{"does not read", 0, 70 * time.Second, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			result := make(chan error, 1)
			server := new(gateway).newServer(&traffic{next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				_, err := io.ReadAll(r.Body)
				for i := 0; i < 3 && err == nil; i++ {
					time.Sleep(5 * time.Minute) // as a stream does
					_, _ = io.WriteString(w, "x")
					err = cmp.Or(http.NewResponseController(w).Flush(), r.Context().Err())
				}
				result <- err
			})})
			client, conn := net.Pipe()
			l := pipeListener{conns: make(chan net.Conn, 1)}
			l.conns <- &impatientConn{halfCloser: pipeEnd{conn}}
			go func() { _ = server.Serve(l) }()
			done := make(chan bool)
			go func() {
				defer close(done)
				_, err := io.WriteString(client, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\n")
				for range 3 {
					time.Sleep(c.sendPause)
					_, _ = io.WriteString(client, "x")
				}
				for err == nil {
					time.Sleep(5*time.Minute + c.takePause)
					_, err = client.Read(make([]byte, 4096))
				}
			}()
			assert.Equal(t, c.fails, <-result != nil, c.name)
			_ = server.Close()
			<-done
		})
	}
}
