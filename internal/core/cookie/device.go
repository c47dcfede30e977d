package cookie

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"net/http"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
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
}

// NewDevices returns the Devices of an application.
func NewDevices(ring *keys.Ring, application string) *Devices {
	return &Devices{
		proofs: newSigner(ring, application, "reseal device proof"),
		masks: subkeys.New(ring, "aes-256", application, "reseal device id", func(subkey [32]byte) cipher.Block {
			block, _ := aes.NewCipher(subkey[:]) // fails only for another size
			return block
		}),
	}
}

// ParseID decodes the value of an ID cookie. A masked one needs no MAC: any
// other value unmasks to an ID that no session has.
func (d *Devices) ParseID(value string) (id [16]byte, masked bool, err error) {
	if len(value) != maskedLength {
		if id, ok := ParseID(value); ok {
			return id, false, nil
		}
		return id, false, refusal.ErrMalformedID
	}
	buf := wire.Borrow()
	defer buf.Release()
	b, ok := wire.AppendDecoded(buf.B, value)
	if !ok {
		return id, true, refusal.ErrMalformedID
	}
	for _, mask := range d.masks.Hinted(subkeys.Hint(b)) {
		if [maskAt]byte(mask.ID[:]) == [maskAt]byte(b) {
			mask.Value.Decrypt(b[maskAt:], b[maskAt:])
			return [16]byte(b[maskAt:]), true, nil
		}
	}
	return id, true, refusal.ErrUnknownKey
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

// VerifyProof returns what an authentic value says, expired or not, or else nil.
func (d *Devices) VerifyProof(key keys.ID, session revocation.Key, value string) *node.Proof {
	if len(value) != proofLength {
		return nil
	}
	b, ok := wire.AppendDecoded(make([]byte, 0, proofLength), value)
	if !ok || b[0] != proofVersion {
		return nil
	}
	if tag, ok := d.proofs.tag(key, session, b[:proofMACAt]); !ok || !hmac.Equal(tag[:], b[proofMACAt:]) {
		return nil
	}
	return &node.Proof{Value: []byte(value), Device: [16]byte(b[proofDeviceAt:]), Expires: wire.ReadTime(b[1:])}
}

// ReadProof gives a candidate that was found the device of its proof, if that is good.
func (k *Codec) ReadProof(x *Exchange, parts []Part, c *node.Candidate, now int64) {
	if x.had&proofName == 0 {
		return
	}
	for _, p := range parts {
		if p.Kind != Proof {
			continue
		}
		proof := c.Entry.Proof.Load()
		if proof == nil || !hmac.Equal(proof.Value, []byte(p.Value)) {
			if proof = k.Devices.VerifyProof(c.State.Key, c.Entry.Key(), p.Value); proof == nil {
				continue
			}
			c.Entry.Proof.Store(proof)
		}
		if now < proof.Expires {
			c.Proof = proof.Device
			return
		}
	}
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
