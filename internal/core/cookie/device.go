package cookie

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"encoding/binary"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/subkeys"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
)

// A proof cookie is a version, its expiry, the device's digest, and an HMAC that binds
// them to the session. Its name ends in the start of the session's revocation key,
// since a browser renews the proof of an earlier session too, until it is told to stop.
//
// A masked ID is the start of the ID of the session's key, and the session's ID as one AES block.
const (
	proofVersion      = 1
	proofDeviceAt     = 1 + wire.TimeSize
	proofMACAt        = proofDeviceAt + 16
	proofLength       = (proofMACAt + 16) / 3 * 4
	proofSuffixLength = len(".dXXXX=")

	maskAt       = 8
	maskedLength = (maskAt + aes.BlockSize) / 3 * 4
)

// Devices reads and writes what a bound browser has. It is safe for concurrent use.
type Devices struct {
	proofs *Signer
	masks  *subkeys.Table[cipher.Block]
	scope  revocation.Scope
	// verified has the latest authentic proof of some sessions, so that not every request needs a MAC.
	verified func() *[4096]atomic.Pointer[proof]
}

// A proof is an authentic cookie of an ID, and what it says.
type proof struct {
	idHash  [16]byte
	value   []byte
	device  [16]byte
	expires int64
}

func newDevices(ring *keys.Ring, application string) *Devices {
	return &Devices{
		proofs: newSigner(ring, application, "reseal device proof"),
		masks: subkeys.New(ring, "aes-256", application, "reseal device id", func(subkey [32]byte) cipher.Block {
			block, _ := aes.NewCipher(subkey[:]) // fails only for another size
			return block
		}),
		scope:    revocation.NewScope(application),
		verified: sync.OnceValue(func() *[4096]atomic.Pointer[proof] { return new([4096]atomic.Pointer[proof]) }),
	}
}

// A SessionID is what an ID cookie says.
type SessionID struct {
	ID     [16]byte
	Masked bool
}

// ReadID decodes the value of an ID cookie. A masked one needs no MAC: any
// other value unmasks to an ID that no session has.
func (k *Codec) ReadID(value string) (SessionID, error) {
	if len(value) == maskedLength {
		return k.Devices.unmask(value)
	}
	id, ok := ParseID(value)
	if !ok {
		return SessionID{}, refusal.ErrMalformedID
	}
	return SessionID{ID: id}, nil
}

func (d *Devices) unmask(value string) (SessionID, error) {
	buf := wire.Borrow()
	defer buf.Release()
	b, ok := wire.AppendDecoded(buf.B, value)
	if !ok {
		return SessionID{}, refusal.ErrMalformedID
	}
	for _, mask := range d.masks.Hinted(subkeys.Hint(b)) {
		if [maskAt]byte(mask.ID[:]) == [maskAt]byte(b) {
			mask.Value.Decrypt(b[maskAt:], b[maskAt:])
			return SessionID{[16]byte(b[maskAt:]), true}, nil
		}
	}
	return SessionID{}, refusal.ErrUnknownKey
}

// Proved has the response mask the ID of a request that has proved its device, unless it
// is masked already, and any ID that follows it.
func (x *Exchange) Proved(masked bool, now int64) {
	x.detail().provedAt = now
	if !masked {
		x.pending |= owesMask
	}
}

// idCookie returns the value that the response gives the ID cookie, or "".
func (k *Codec) idCookie(x *Exchange, st *lifecycle.State, now int64) string {
	if x.IssuesID() || x.pending.has(owesMask) && mayMask(st, x.details.provedAt, now) {
		return k.Devices.formatID(st, st.Bound() || x.details.provedAt != 0)
	}
	return ""
}

// mayMask keeps a slow response from putting its ID in the place of a newer one, in
// the first minute, when renewals and second logins are common. The next response masks it.
func mayMask(st *lifecycle.State, admitted, now int64) bool {
	const prompt = 1000
	return now-admitted <= prompt || admitted-st.Created >= lifecycle.Overlap
}

// formatID returns "" if the key has just left the ring.
func (d *Devices) formatID(st *lifecycle.State, masked bool) string {
	if !masked {
		return string(encoding.AppendEncode(make([]byte, 0, idLength), st.ID[:]))
	}
	block, ok := d.masks.Get(st.Key)
	if !ok {
		return ""
	}
	b := append(append(make([]byte, 0, maskAt+aes.BlockSize), st.Key[:maskAt]...), st.ID[:]...)
	block.Encrypt(b[maskAt:], b[maskAt:])
	return encoding.EncodeToString(b)
}

// SignProof returns the value of a proof cookie, unless the ring lacks the key.
func (d *Devices) SignProof(key keys.ID, session revocation.Key, device [16]byte, expires int64) (string, bool) {
	b := append(wire.AppendTime([]byte{proofVersion}, expires), device[:]...)
	tag, ok := d.proofs.tag(key, session, b)
	return encoding.EncodeToString(append(b, tag[:]...)), ok
}

// verify returns what an authentic value says, expired or not, or else nil.
func (d *Devices) verify(st *lifecycle.State, value string) *proof {
	memo := &d.verified()[binary.BigEndian.Uint16(st.IDHash[:])%4096]
	known := memo.Load()
	if known != nil && known.idHash == st.IDHash && hmac.Equal(known.value, []byte(value)) {
		return known
	}
	b, ok := wire.AppendDecoded(make([]byte, 0, proofLength), value)
	if !ok || len(value) != proofLength || b[0] != proofVersion {
		return nil
	}
	tag, ok := d.proofs.tag(st.Key, d.scope.Keys(st.Issuer, st.Subject, "", st.Handle).Session, b[:proofMACAt])
	if !ok || !hmac.Equal(tag[:], b[proofMACAt:]) {
		return nil
	}
	p := &proof{st.IDHash, []byte(value), [16]byte(b[proofDeviceAt:]), wire.ReadTime(b[1:])}
	memo.Store(p)
	return p
}

// readProof returns the device of the first proof that is good, or zero.
func (d *Devices) readProof(parts []Part, st *lifecycle.State, now int64) [16]byte {
	for _, p := range parts {
		if p.Kind != Proof {
			continue
		}
		proof := d.verify(st, p.Value)
		if proof != nil && now < proof.expires {
			return proof.device
		}
	}
	return [16]byte{}
}

// ProofExpiry returns when the latest authentic proof among the parts ends, or 0.
func (d *Devices) ProofExpiry(parts []Part, st *lifecycle.State) (expires int64) {
	for _, p := range parts {
		proof := d.verify(st, p.Value)
		if proof != nil {
			expires = max(expires, proof.expires)
		}
	}
	return expires
}

// Proof returns a session's proof cookie, without a value.
func (j *Jar) Proof(session revocation.Key) *http.Cookie {
	c := j.template()
	c.Name = j.name + ".d" + encoding.EncodeToString(session[:3])
	return c
}

// ReserveForDevice has [Jar.Size] count what a binding adds to the cookies.
func (j *Jar) ReserveForDevice() {
	const field = (2 + 16) / 3 * 4
	j.reserved = j.size("", proofSuffixLength+proofLength) + maskedLength - idLength + field
}
