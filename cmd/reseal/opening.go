package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/store"
)

// An opening is what a set of cookies holds, whether or not a node would accept it.
type opening struct {
	application string
	session     *lifecycle.State // all its copies joined; nil if none is authentic
	lastUse     int64
	proofExpiry int64
	spare       bool   // the session is from the spare
	patches     int    // that opened
	trouble     string // why there is no session, or no ID
}

// An opener reads and joins the copies of a session with a node's own code.
type opener struct {
	ring        *keys.Ring
	application string // or "" for those that a set's name suggests
	at          time.Time
	rows        store.Sessions // nil unless the nodes store sessions
}

func (p opener) open(ctx context.Context, s *cookieSet) (first opening) {
	candidates := []string{p.application}
	if p.application == "" {
		candidates = s.applications()
	}
	for i, application := range candidates {
		o := p.openAs(ctx, s, application)
		if o.session != nil {
			return o
		}
		if i == 0 {
			first = o
		}
	}
	return first
}

func (p opener) openAs(ctx context.Context, s *cookieSet, application string) opening {
	// Attributes are shown whether or not the nodes persist them, and a use whatever its date.
	rules := &lifecycle.Rules{Settings: lifecycle.Settings{
		Recovery: true, Stored: p.rows != nil, Persisted: map[string]bool{"*": true}, Skew: longestLifetime.Milliseconds(),
	}}
	codec := cookie.NewCodec(cookie.Config{Ring: p.ring, Application: application, Rules: rules, Jar: s.jar})
	rows := persist.Rows{Codec: recovery.NewStoreCodec(p.ring, application), Rules: rules, Now: p.at.UnixMilli}
	x := &cookie.Exchange{Header: []string{s.header}}
	parts := codec.Scan(x, nil)
	for _, part := range parts {
		id, err := codec.ReadID(part.Value)
		if part.Kind != cookie.ID || err != nil {
			continue
		}
		query := cookie.Query{SessionID: id, Now: p.at.UnixMilli()}
		shown, stored := codec.Read(x, parts, &query), p.load(ctx, &rows, id.ID)
		if shown.Cookie == nil && stored.State != nil {
			query.Known = stored.State
			shown = codec.Read(x, parts, &query)
		}
		copies := shown.With(nil)
		copies.Row = stored.State
		st, _ := rules.Join(&copies)
		if st != nil {
			return opening{
				application: application, session: st, lastUse: max(st.Written, shown.LastUse, stored.LastUse),
				proofExpiry: codec.Devices.ProofExpiry(parts, st), spare: shown.Cookie != nil && shown.Cookie.Cookie.Digest == 0, patches: len(shown.Patches),
			}
		}
	}
	return p.diagnose(s, codec, x, parts)
}

// load returns the whole session of a row, if there is one. The Manager reports a failure to read.
func (p opener) load(ctx context.Context, rows *persist.Rows, id [16]byte) persist.Session {
	if p.rows == nil {
		return persist.Session{}
	}
	row, err := p.rows.Load(ctx, recovery.HashID(id))
	if err != nil {
		return persist.Session{}
	}
	stored, err := rows.Open(row)
	if err != nil || stored.IsOutline() {
		return persist.Session{}
	}
	return stored
}

// diagnose says why no ID of a set has a session. It shows the one in a recovery cookie all the same.
func (p opener) diagnose(s *cookieSet, codec *cookie.Codec, x *cookie.Exchange, parts []cookie.Part) opening {
	o := opening{application: codec.Application}
	for _, head := range parts {
		if head.Kind != cookie.Head {
			continue
		}
		opened := codec.Open(x, parts, head)
		if opened.Err != nil {
			o.trouble = p.explainHead(s, head, o.application, opened.Err)
			continue
		}
		o.session, o.lastUse = &lifecycle.State{Session: opened.Session}, opened.Written
		o.trouble = "The session below is not that of the ID cookie " + s.name + ", which is damaged or from another login."
		if !s.names.HasID() {
			o.trouble = "The ID cookie " + s.name + " is missing, as after a logout. Check that the header is whole."
		}
		return o
	}
	o.trouble = cmp.Or(o.trouble, p.explainNoHead(s))
	return o
}

func (p opener) explainNoHead(s *cookieSet) string {
	switch {
	case s.names.HasHead(0) || s.names.HasHead(1):
		return "The recovery cookie is malformed. Copy the header again, whole."
	case p.rows != nil:
		return "There is no recovery cookie, and the database has no live session of this ID that opens under this application."
	}
	return fmt.Sprintf("There is no recovery cookie (%[1]s.a0 or %[1]s.b0). Check that the header is whole. "+
		"If the nodes keep sessions in a database, give --share and --store-sessions.", s.name)
}

func (p opener) explainHead(s *cookieSet, head cookie.Part, application string, cause error) string {
	chunks, whole := cookie.Gather(nil, head, s.parts)
	if !whole {
		return fmt.Sprintf("The recovery cookie has %c chunks, and %s.%c%d is missing or from another revision. "+
			"Check that the header is whole, and that no proxy drops large headers.", head.Value[0], s.name, 'a'+head.Slot, len(chunks))
	}
	sealed, ok := cookie.Join(nil, chunks)
	if !ok {
		return "The recovery cookie is not base64: it was cut short or altered. Copy the header again, whole."
	}
	hint := fmt.Sprintf("%x", sealed[1:5]) // the shortest head has 15 bytes
	if errors.Is(cause, refusal.ErrUnknownKey) {
		return "The cookie names a key whose fingerprint starts with " + hint + ", which is not in the file: " +
			"it was revoked or pruned, has yet to reach this file, or is another cluster's. Compare `reseal keys list FILE` across the nodes."
	}
	for _, k := range p.ring.Snapshot().Keys() {
		if strings.HasPrefix(k.ID().String(), hint) {
			return fmt.Sprintf("The cookie names key %s, but does not open under it for application %s. "+
				"Give the nodes' --application if that is another; otherwise the cookie was cut short or altered.", nameOf(k), show(application))
		}
	}
	return "The recovery cookie is not in a format that this release knows."
}
