package gossip

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/reseal-go/reseal/internal/core/subkeys"
	"github.com/reseal-go/reseal/keys"
)

// memberlist's own encryption is not used. It sends in the clear once its
// keyring is empty, seals with one key whether or not the receiver has it yet,
// and accepts replays.

var (
	errOtherKeys  = errors.New("it answers but shares no key with this node: give both the same key file and Application")
	errKeyRemoved = errors.New("the connection's key has left the ring")
)

// An identity is what every holder of one key presents for one application.
type identity struct {
	key      keys.ID
	protocol string // names the identity in ALPN
	public   ed25519.PublicKey
	cert     tls.Certificate
	err      error
}

func newIdentity(seed [32]byte) identity {
	private := ed25519.NewKeyFromSeed(seed[:])
	public := private.Public().(ed25519.PublicKey)
	template := new(x509.Certificate) // only its key counts
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	sum := sha256.Sum256(public)
	return identity{
		protocol: "reseal1-" + hex.EncodeToString(sum[:8]),
		public:   public,
		cert:     tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private},
		err:      err,
	}
}

// credentials secures connections with the keys that a ring holds at the time.
type credentials struct {
	ring  *keys.Ring
	table *subkeys.Table[identity]
}

func newCredentials(ring *keys.Ring, application string) credentials {
	return credentials{ring, subkeys.New(ring, "ed25519", application, "gossip", newIdentity)}
}

// identities returns the ring's identities, newest first.
func (c credentials) identities() (list []identity) {
	for _, key := range slices.Backward(c.ring.Snapshot().Keys()) {
		if id, ok := c.table.Get(key.ID()); ok && id.err == nil {
			id.key = key.ID()
			list = append(list, id)
		}
	}
	return list
}

// A handshake agrees on a key that both sides have.
type handshake struct {
	offers []identity
	chosen identity
}

func (h *handshake) config() *tls.Config {
	config := &tls.Config{
		MinVersion:             tls.VersionTLS13,
		SessionTicketsDisabled: true,
		InsecureSkipVerify:     true, // there is no authority: verify pins the key
		ClientAuth:             tls.RequireAnyClientCert,
		VerifyConnection:       h.verify,
		GetClientCertificate:   func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &h.chosen.cert, nil },
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if !h.choose(hello.SupportedProtos...) {
				return nil, errOtherKeys
			}
			return &h.chosen.cert, nil
		},
	}
	for _, id := range h.offers {
		config.NextProtos = append(config.NextProtos, id.protocol)
	}
	return config
}

// choose goes by this side's order, as a TLS server does for ALPN.
func (h *handshake) choose(protocols ...string) bool {
	for _, id := range h.offers {
		if slices.Contains(protocols, id.protocol) {
			h.chosen = id
			return true
		}
	}
	return false
}

func (h *handshake) verify(cs tls.ConnectionState) error {
	if !h.choose(cs.NegotiatedProtocol) || len(cs.PeerCertificates) == 0 || !h.chosen.public.Equal(cs.PeerCertificates[0].PublicKey) {
		return errOtherKeys
	}
	return nil
}

// secure runs a handshake over raw, as side: tls.Client or tls.Server.
func (c credentials) secure(ctx context.Context, raw net.Conn, side func(net.Conn, *tls.Config) *tls.Conn) (net.Conn, error) {
	h := handshake{offers: c.identities()}
	secured := side(raw, h.config())
	if err := secured.HandshakeContext(ctx); err != nil {
		if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" { // a TLS alert
			return nil, fmt.Errorf("%w (%w)", errOtherKeys, err)
		}
		return nil, err
	}
	return keyedConn{secured, c.ring, h.chosen.key}, nil
}

// A keyedConn works only while its key is in the ring.
type keyedConn struct {
	net.Conn
	ring *keys.Ring
	key  keys.ID
}

func (c keyedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if !c.ring.Snapshot().Has(c.key) {
		return 0, errKeyRemoved
	}
	return n, err
}

func (c keyedConn) Write(b []byte) (int, error) {
	if !c.ring.Snapshot().Has(c.key) {
		return 0, errKeyRemoved
	}
	return c.Conn.Write(b)
}
