package reseal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/revocation"
)

// ErrNotIndexed means that [Index] is disabled, or does not name an attribute.
var ErrNotIndexed = errors.New("reseal: the sessions are not indexed")

var errIndexDisabled = fmt.Errorf("%w: Config.Index.Disabled is set", ErrNotIndexed)

// Sessions lists the sessions of a subject, oldest first: those of all nodes
// if there is a database, and otherwise those that this node has. It needs no
// request. Locked sessions are among them, and those that timed out less than
// [Config.CacheAllowance] ago, with [Session.Err] set.
//
// Unless [Storage] keeps whole sessions, one that this node lacks shows no
// attributes, but all else, its [Session.Label] too. It fails with [ErrNotIndexed] or [ErrUnavailable].
func (m *Manager) Sessions(ctx context.Context, issuer, subject string) ([]*Session, error) {
	if !m.logins.Rules.Indexed {
		return nil, errIndexDisabled
	}
	return m.logins.views(m.logins.List(ctx, issuer, subject, m.now()))
}

// SessionsByAttribute is [Manager.Sessions] for the sessions that
// [Manager.LogoutByAttribute] would end. It looks through the whole cache, and
// reads the newest 10,000 from a database.
func (m *Manager) SessionsByAttribute(ctx context.Context, name, value string) ([]*Session, error) {
	if !m.logins.Rules.Indexed {
		return nil, errIndexDisabled
	}
	tag, err := m.tag(name, value)
	if err != nil {
		return nil, err
	}
	return m.logins.views(m.logins.ListTagged(ctx, tag, m.now()))
}

// LogoutByAttribute ends the sessions, of any issuer, in which an attribute of
// [Index.Attributes] has or has had a value, also those that this node has never
// seen. It needs no request. A session that gets the value afterwards, at login or
// by Set, works at once. It fails with [ErrNotIndexed] or [ErrNotShared].
func (m *Manager) LogoutByAttribute(ctx context.Context, name, value string) error {
	tag, err := m.tag(name, value)
	if err != nil {
		return err
	}
	now, err := m.commitByName(ctx, lifecycle.EndTag{Key: tag})
	if err != nil {
		return err
	}
	return m.logins.SweepTag(ctx, tag, now)
}

func (m *Manager) tag(name, value string) (revocation.Key, error) {
	if !slices.Contains(m.logins.Rules.IndexedAttributes, name) {
		return revocation.Key{}, fmt.Errorf("%w by %.100q; add it to Config.Index.Attributes", ErrNotIndexed, name)
	}
	return m.node.Revoked.Tag(name, value), nil
}

func (r *realm) views(entries []*node.Entry, err error) (sessions []*Session, _ error) {
	for _, e := range entries {
		sessions = append(sessions, r.view(e))
	}
	return sessions, err
}
