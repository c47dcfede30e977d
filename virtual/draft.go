package virtual

import (
	"cmp"
	"context"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// await returns a session that waits for its identifiers. It checks the limits
// now, while the request can still be aborted.
func (v *Manager) await(ctx context.Context) (place, record, error) {
	if err := v.keeper.room(ctx); err != nil {
		return nil, record{}, err
	}
	d := &draft{record: newRecord(), inherit: v.inherit}
	var err error
	if v.bound {
		d.session, err = v.parentOf(ctx)
	}
	return d, d.record, err
}

// A draft is the place of a session that only its request knows. The Session's
// lock guards it.
type draft struct {
	record  record
	session *reseal.Session
	inherit bool
	ended   error
	writes  []func(attach.Place) error // for when it is kept
}

func (d *draft) parent() *reseal.Session { return d.session }
func (d *draft) load() (record, error)   { return d.record, d.ended }
func (d *draft) move([]byte) error       { return d.ended }

func (d *draft) attachments() (attach.Place, error) {
	return attach.Place{}, cmp.Or[error](d.ended, errWaiting)
}

func (d *draft) apply(c changes) error {
	if d.ended != nil {
		return d.ended
	}
	return d.record.apply(c, d.inherit)
}

func (d *draft) end() error {
	if d.ended != nil {
		return d.ended
	}
	d.ended = reseal.ErrRevoked
	return nil
}
