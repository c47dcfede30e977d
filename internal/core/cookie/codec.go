package cookie

import (
	"slices"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
)

// A Codec reads one kind of session from requests, and writes it to responses.
// It is safe for concurrent use.
type Codec struct {
	Jar      *Jar
	Recovery *recovery.Codec
	Activity *Signer
	Patches  *sealer.Sealer
	Devices  *Devices
	Log      *ratelog.Logger
	Rules    *lifecycle.Rules
	// Neighbour, if not nil, has cookies that count against the same budget. So has
	// Twin, but its cookies must go if there is no room for them; see [Codec.CrowdsTwin].
	Neighbour, Twin *Jar

	Sizes Histogram
}

// StandIn makes k like another Codec, but with its own jar beside the other's.
func (k *Codec) StandIn(other *Codec, jar *Jar) {
	k.Recovery, k.Activity, k.Patches, k.Devices, k.Log, k.Rules = other.Recovery, other.Activity, other.Patches, other.Devices, other.Log, other.Rules
	k.Jar, k.Neighbour, k.Twin, other.Twin = jar, other.Neighbour, other.Jar, jar
}

// CrowdsTwin reports whether a session's cookies leave no room for those of the Twin.
func (k *Codec) CrowdsTwin(x *Exchange, st *lifecycle.State) bool {
	return k.Jar.Size(st.Size)+k.Neighbour.Used(x.Header)+k.Twin.Used(x.Header) > k.Jar.budget
}

// An Exchange is the cookies of one request and its response, for one Codec. It
// is part of every request, so keep it small.
type Exchange struct {
	Header []string // the request's Cookie lines
	had    Names
	Effort persist.Effort

	severalIDs bool
	owed       debts
	// Standing is that of the session that the request got, or was refused.
	Standing lifecycle.Standing
	held     uint64 // the revision that the browser has
	rare     *rarities
}

// debts are what a response owes, besides a revision that the browser lacks.
type debts uint8

const (
	owesID debts = 1 << iota
	owesActivity
	owesLock // the revision of a session that is now refused
	owesDeletion
	owesTidying // backups that have served their time
	// settled means that the browser has the node's revision once it has this response.
	settled
	// overdrawn means that it keeps an earlier one, since that revision is too large.
	overdrawn
	owesMask // the masked ID, in place of the plain one
)

// rarities is the part of an exchange that few requests need.
type rarities struct {
	opened map[uint64]opening // recovery cookies, by digest
	strays []stray

	// The recovery cookie of the latest revision that this request made.
	sealed         Chunks
	sealedRevision uint64
	admitted       int64 // when, if it owes the mask
	previousSize   int   // of the session that a new ID follows

	written  lifecycle.Patch // by this request
	sharesID bool            // parallel requests take over the same session, under the same ID
	patches  []heldPatch     // that it came with
	opens    int             // tries to open them
}

func (x *Exchange) rarities() *rarities {
	if x.rare == nil {
		x.rare = new(rarities)
	}
	return x.rare
}

// Empty reports whether the request came with none of the cookies.
func (x *Exchange) Empty() bool { return x.had == 0 }

// HasID reports whether it came with an ID cookie, plausible or not.
func (x *Exchange) HasID() bool { return x.had.HasID() }

// HasOthers reports whether it may have more than one session.
func (x *Exchange) HasOthers() bool { return x.severalIDs || x.had.hasAlias() }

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
