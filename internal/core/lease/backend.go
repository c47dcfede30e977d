package lease

import (
	"context"
	"errors"

	"github.com/reseal-go/reseal/store"
)

// Among returns the back end to hold the leases, or nil. One that offers them comes
// before a database, which beside it may be each node's own.
func Among(stores []store.Revocations) store.Leases {
	var database store.Leases
	for _, s := range stores {
		if leases, ok := s.(store.Leases); ok {
			return leases
		}
		if sessions, ok := s.(store.Sessions); ok && database == nil {
			database = inRows{sessions}
		}
	}
	return database
}

// inRows keeps leases among a database's sessions.
type inRows struct{ db store.Sessions }

func (r inRows) Exchange(ctx context.Context, row store.Row) (store.Row, error) {
	if row.Revision != 0 {
		if err := r.db.Save(ctx, []store.Row{row}); err != nil {
			return store.Row{}, err
		}
	}
	stored, err := r.db.Load(ctx, row.ID)
	if errors.Is(err, store.ErrNotFound) && row.Revision == 0 {
		return row, nil
	}
	return stored, err
}
