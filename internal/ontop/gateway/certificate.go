package gateway

import (
	"crypto/tls"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/internal/core/ratelog"
)

const certificateAge = 2 * time.Second

// A certificate follows its files. A handshake reads them again once they are due, and
// while they are no pair, as in the middle of a renewal, the last good one stays.
type certificate struct {
	config         *tls.Config
	chainFile, key file
	log            *ratelog.Logger

	current atomic.Pointer[tls.Certificate]
	reading sync.Mutex
	read    time.Time
}

// openCertificate returns nil if TLS does not end here.
func (c *Config) openCertificate(log *ratelog.Logger) *certificate {
	if !c.has("tls") {
		return nil
	}
	c.when(c.TLS.Certificate == "", "tls.certificate", "is missing; give the certificate's chain, in PEM")
	c.when(c.TLS.Key == "", "tls.key", "is missing; give the certificate's key, in PEM")
	c.when(strings.HasPrefix(c.URL, "http:"), "url", "is not https, though there is a certificate; write https")
	pair, err := readPair(c.TLS.Certificate, c.TLS.Key)
	if c.TLS.Certificate == "" || c.TLS.Key == "" || c.failed("tls.certificate", err) {
		return nil
	}
	cert := &certificate{chainFile: c.TLS.Certificate, key: c.TLS.Key, log: log, read: time.Now()}
	cert.current.Store(&pair)
	cert.config = &tls.Config{GetCertificate: cert.get}
	if c.TLS.ClientCA != "" {
		cert.config.ClientAuth, cert.config.ClientCAs = tls.RequireAndVerifyClientCert, c.readPool("tls.client_ca", c.TLS.ClientCA)
	}
	return cert
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if c.reading.TryLock() {
		defer c.reading.Unlock()
		if time.Since(c.read) >= certificateAge {
			c.reload()
		}
	}
	return c.current.Load(), nil
}

func (c *certificate) reload() {
	c.read = time.Now()
	pair, err := readPair(c.chainFile, c.key)
	if err != nil {
		c.log.Log(slog.LevelWarn, "gateway: the certificate's files cannot be used, so the last good one stays", slog.String("error", err.Error()))
	} else if old := c.current.Swap(&pair); !old.Leaf.Equal(pair.Leaf) {
		c.log.Log(slog.LevelInfo, "gateway: serving a new certificate", slog.Time("expires", pair.Leaf.NotAfter))
	}
}
