package store_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

func TestMerge(t *testing.T) {
	id := [16]byte{1}
	row := func(content byte, revision uint64, lastUse, expires int64) store.Row {
		return store.Row{ID: id, Subject: revocation.Key{content}, Sealed: []byte{content}, Revision: revision, LastUse: lastUse, Expires: expires}
	}
	ended := func(expires int64) store.Row { return store.Row{ID: id, Expires: expires, Ended: true} }
	for name, c := range map[string]struct{ stored, incoming, want store.Row }{
		"a higher revision wins, but not its earlier times": {row('a', 1, 20, 90), row('b', 2, 10, 80), row('b', 2, 20, 90)},
		"a lower revision only moves the times":             {row('a', 2, 10, 80), row('b', 1, 20, 90), row('a', 2, 20, 90)},
		"an equal revision only moves the times":            {row('a', 2, 10, 90), row('b', 2, 20, 80), row('a', 2, 20, 90)},
		"the top bit of a revision counts":                  {row('a', 1, 10, 80), row('b', 1<<63, 10, 80), row('b', 1<<63, 10, 80)},
		"an end leaves only the ID and its own expiry":      {row('a', 2, 10, 80), ended(30), ended(30)},
		"a late write does not undo an end":                 {ended(30), row('b', 9, 20, 90), ended(30)},
		"the first end stands":                              {ended(30), ended(40), ended(30)},
	} {
		t.Run(name, func(t *testing.T) { assert.Equal(t, c.want, c.stored.Merge(c.incoming)) })
	}
}
