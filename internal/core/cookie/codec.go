package cookie

import (
	"slices"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
)

// Config sets up a [Codec].
type Config struct {
	Ring        *keys.Ring
	Application string
	Rules       *lifecycle.Rules
	Log         *ratelog.Logger

	Jar *Jar
	// Neighbour, if not nil, has cookies that count against the same budget. So has
	// Twin, but its cookies must go if there is no room for them; see [Codec.CrowdsTwin].
	Neighbour, Twin *Jar
	// Spares gives a new ID a second copy of its recovery cookie.
	Spares bool
}

// A Codec reads one kind of session from requests, and writes it to responses.
// It is safe for concurrent use.
type Codec struct {
	Config
	Devices *Devices
	Sizes   Histogram

	recovery *recovery.Codec
	patches  *sealer.Sealer
	activity *Signer
	sent     *sentLog
}

// NewCodec returns a Codec.
func NewCodec(c Config) *Codec {
	return &Codec{
		Config: c, Devices: newDevices(c.Ring, c.Application), sent: newSentLog(),
		recovery: recovery.NewCodec(c.Ring, c.Application),
		patches:  sealer.New(c.Ring, c.Application, "reseal patch"),
		activity: NewSigner(c.Ring, c.Application),
	}
}

// CrowdsTwin reports whether a session's cookies leave no room for those of the Twin.
func (k *Codec) CrowdsTwin(x *Exchange, st *lifecycle.State) bool {
	return k.sizeOf(st)+k.Neighbour.Used(x.Header)+k.Twin.Used(x.Header) > k.Jar.budget
}

// sizeOf returns what a session's cookies add to a request, without the backups.
func (k *Codec) sizeOf(st *lifecycle.State) int { return k.Jar.Size(int(st.Cookie.Size)) }

// SizeBounds are those of a Histogram's buckets. The last takes in all.
var SizeBounds = [...]int{500, 1000, 2000, 4000, 6000, 8000, 16000, 32000}

// A Histogram counts recovery cookies by what their session's cookies add to a request.
type Histogram struct {
	Buckets [len(SizeBounds)]atomic.Uint64
	Sum     atomic.Uint64
}

func (h *Histogram) add(size int) {
	i, _ := slices.BinarySearch(SizeBounds[:len(SizeBounds)-1], size)
	h.Buckets[i].Add(1)
	h.Sum.Add(uint64(size))
}
