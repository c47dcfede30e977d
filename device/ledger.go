package device

import (
	"crypto/sha256"

	"github.com/reseal-go/reseal/internal/core/cache"
)

// maxSpent bounds a ledger, at about 6 MB. A challenge that it has forgotten is
// one that another node would take too.
const maxSpent = 50_000

// A ledger remembers the latest challenges that this node has seen answered.
type ledger struct{ *cache.Cache[entry] }

type entry struct{ item cache.Item[entry] }

func newLedger() ledger { return ledger{cache.New(cache.Config[entry]{Size: maxSpent})} }

// spend reports whether a challenge is new. Its text has only one spelling.
func (l ledger) spend(challenge string) bool {
	sum, e := sha256.Sum256([]byte(challenge)), new(entry)
	e.item.Init([16]byte(sum[:]), e)
	current, _ := l.Add(&e.item, nil)
	return current == e
}
