package gossip

import (
	"encoding/binary"
	"iter"

	"github.com/reseal-go/reseal/revocation"
)

const (
	bucketBits = 12
	buckets    = 1 << bucketBits
)

// A digest sums up a set, whatever the order of its records. It covers every
// field, so a merged record or a lengthened expiry shows as a difference until
// both sides hold the stronger record.
type digest struct {
	salt uint64 // new in each sync, so that no collision lasts
	// horizon is the later of the two nodes' clocks. One of them may have reaped
	// a record that expires by then, so such a record is not summed.
	horizon int64
	sums    [buckets]uint64
	total   uint64
	// lastOmitted is the latest expiry among the records that are not summed.
	lastOmitted int64
}

func newDigest(records iter.Seq[revocation.Record], salt uint64, horizon int64) *digest {
	d := &digest{salt: salt, horizon: horizon}
	for r := range records {
		if r.Expires <= horizon {
			d.lastOmitted = max(d.lastOmitted, r.Expires)
			continue
		}
		bucket, hash := d.place(r)
		d.sums[bucket] += hash
		d.total += hash
	}
	return d
}

// place hashes a record as it travels. The hash need not resist an attacker:
// both sides hold the key, and the salt is secret.
func (d *digest) place(r revocation.Record) (bucket int, hash uint64) {
	var b [(revocation.RecordSize + 7) / 8 * 8]byte
	r.Append(b[:0])
	hash = d.salt
	for i := 0; i < len(b); i += 8 {
		hash = mix(hash ^ binary.BigEndian.Uint64(b[i:]))
	}
	return int(hash >> (64 - bucketBits)), mix(hash)
}

// mix is the finalizer of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// lacks reports whether a node with the given sums and clock may lack r.
func (d *digest) lacks(sums []uint64, now int64, r revocation.Record) bool {
	if r.Expires <= d.horizon {
		return r.Expires > now
	}
	bucket, _ := d.place(r)
	return sums[bucket] != d.sums[bucket]
}
