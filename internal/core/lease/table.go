package lease

import (
	"sync"

	"github.com/reseal-go/reseal/store"
)

const (
	tableBytes  = 64 << 20
	rowOverhead = 200
)

// A Table holds rows in memory. It keeps those of the latest 32 MiB of writes, and
// at most 64 MiB. The zero value is ready, and safe for concurrent use.
type Table struct {
	mu         sync.Mutex
	young, old map[[16]byte]store.Row
	youngBytes int
}

// Exchange is that of [store.Leases]. It keeps row.Sealed, and shares the result's.
func (t *Table) Exchange(row store.Row) store.Row {
	t.mu.Lock()
	defer t.mu.Unlock()
	stored, isYoung := t.young[row.ID]
	if !isYoung {
		stored = t.old[row.ID]
	}
	if stored.ID = row.ID; row.Revision == 0 {
		return stored
	}
	if isYoung {
		t.youngBytes -= len(stored.Sealed) + rowOverhead
	}
	if t.young == nil || t.youngBytes >= tableBytes/2 {
		t.young, t.old, t.youngBytes = map[[16]byte]store.Row{}, t.young, 0
	}
	row = stored.Merge(row)
	t.young[row.ID] = row
	t.youngBytes += len(row.Sealed) + rowOverhead
	delete(t.old, row.ID)
	return row
}
