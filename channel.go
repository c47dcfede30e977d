package reseal

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
)

// ClientCertificate is the [Config.Channel] that binds a session to the TLS
// client certificate of its login. It needs a node that ends TLS itself.
func ClientCertificate(r *http.Request) []byte {
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return nil
	}
	return r.TLS.PeerCertificates[0].Raw
}

// channelDigest returns what a session keeps of the request's channel. It is
// empty if binding is off, or if an anonymous session starts without a channel:
// a certificate may be asked for only at login.
func (q *request) channelDigest() ([]byte, error) {
	if q.m.channel == nil {
		return nil, nil
	}
	value := q.m.channel(&q.http)
	switch {
	case len(value) == 0 && q.m.rules.Anonymous:
		return nil, nil
	case len(value) == 0:
		return nil, errNoChannel
	}
	sum := sha256.Sum256(value)
	return sum[:16], nil
}

// checkChannel also refuses a bound session where binding is off, and an
// unbound login where it is on.
func (q *request) checkChannel(st *state) error {
	if st.Channel == "" && (q.m.channel == nil || q.m.rules.Anonymous) {
		return nil
	}
	digest, err := q.channelDigest()
	if err == nil && subtle.ConstantTimeCompare(digest, []byte(st.Channel)) != 1 {
		return ErrChannel
	}
	return err
}
