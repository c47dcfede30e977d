package redisstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	idSize     = len(store.Row{}.ID)
	headerSize = 1 + len(revocation.Key{}) + 8 + 2*wire.TimeSize
	entrySize  = len(revocation.Key{}) + wire.TimeSize + idSize // in the index of subjects

	// A script holds up the server, so each takes only so much.
	saveRows  = 200
	saveBytes = 1 << 20
	fetchRows = 64
)

var errMalformedRow = errors.New("redisstore: a stored session is malformed")

// encodeRow writes the layout that lua/prelude.lua describes.
func encodeRow(row store.Row) []byte {
	var ended byte
	if row.Ended {
		ended, row = 1, store.Row{Expires: row.Expires}
	}
	b := append(make([]byte, 0, headerSize+len(row.Sealed)), ended)
	b = binary.BigEndian.AppendUint64(append(b, row.Subject[:]...), row.Revision)
	return append(wire.AppendTime(wire.AppendTime(b, row.LastUse), row.Expires), row.Sealed...)
}

func decodeRow(id [idSize]byte, value string) (store.Row, error) {
	if value == "" {
		return store.Row{}, store.ErrNotFound
	}
	if len(value) < headerSize || len(value) > headerSize+store.MaxSealed || value[0] > 1 {
		return store.Row{}, errMalformedRow
	}
	b := []byte(value)
	row := store.Row{
		ID:       id,
		Ended:    b[0] == 1,
		Subject:  revocation.Key(b[1:]),
		Revision: binary.BigEndian.Uint64(b[17:]),
		LastUse:  wire.ReadTime(b[25:]),
		Expires:  wire.ReadTime(b[31:]),
	}
	if len(b) > headerSize {
		row.Sealed = b[headerSize:]
	}
	return row, nil
}

// Save implements [store.Sessions]. After an error, some rows may be saved.
func (s *Store) Save(ctx context.Context, rows []store.Row) error {
	for _, row := range rows {
		if len(row.Sealed) > store.MaxSealed {
			return fmt.Errorf("redisstore: save sessions: one has %d bytes, and the limit is %d", len(row.Sealed), store.MaxSealed)
		}
	}
	horizon := s.horizon()
	if s.config.DisableCleanup {
		horizon = -1 // before every expiry
	}
	for len(rows) > 0 {
		args := []any{horizon, s.config.CleanupTolerance.Milliseconds()}
		for count, size := 0, 0; len(rows) > 0 && count < saveRows && size < saveBytes; rows = rows[1:] {
			args = append(args, string(rows[0].ID[:]), encodeRow(rows[0]))
			count, size = count+1, size+len(rows[0].Sealed)
		}
		if _, err := s.run(ctx, "save sessions", saveScript, args...); err != nil {
			return err
		}
	}
	return nil
}

// Load implements [store.Sessions].
func (s *Store) Load(ctx context.Context, id [16]byte) (store.Row, error) {
	values, err := s.run(ctx, "load a session", rowsScript, id[:])
	if err != nil {
		return store.Row{}, err
	}
	return decodeRow(id, values[0])
}

// List implements [store.Sessions].
func (s *Store) List(ctx context.Context, subject revocation.Key, limit int) ([]store.Row, error) {
	if subject == (revocation.Key{}) || limit <= 0 {
		return nil, nil
	}
	first := "[" + string(subject[:])
	entries, err := s.run(ctx, "list sessions", indexScript, first+strings.Repeat("\xff", entrySize), first, limit)
	if err != nil {
		return nil, err
	}
	var rows []store.Row
	for chunk := range slices.Chunk(entries, fetchRows) {
		fetched, err := s.fetch(ctx, chunk)
		if err != nil {
			return nil, err
		}
		rows = append(rows, fetched...)
	}
	// Rows may have changed since the index was read.
	rows = slices.DeleteFunc(rows, func(row store.Row) bool { return row.Subject != subject })
	slices.SortStableFunc(rows, func(a, b store.Row) int { return cmp.Compare(b.Expires, a.Expires) })
	return rows, nil
}

// All implements [store.Sessions].
func (s *Store) All(ctx context.Context) iter.Seq2[store.Row, error] {
	return func(yield func(store.Row, error) bool) {
		for below := "+"; ; {
			entries, err := s.run(ctx, "list sessions", indexScript, below, "-", fetchRows)
			var rows []store.Row
			if err == nil && len(entries) > 0 {
				below = "(" + entries[len(entries)-1]
				rows, err = s.fetch(ctx, entries)
			}
			if err != nil {
				yield(store.Row{}, err)
				return
			}
			for _, row := range rows {
				if !yield(row, nil) {
					return
				}
			}
			if len(entries) < fetchRows {
				return
			}
		}
	}
}

// fetch returns the rows of some index entries, but for those that have gone or ended.
func (s *Store) fetch(ctx context.Context, entries []string) ([]store.Row, error) {
	ids, args := make([][idSize]byte, len(entries)), make([]any, len(entries))
	for i, entry := range entries {
		if len(entry) != entrySize {
			return nil, errMalformedRow
		}
		copy(ids[i][:], entry[entrySize-idSize:])
		args[i] = ids[i][:]
	}
	values, err := s.run(ctx, "load sessions", rowsScript, args...)
	if err != nil {
		return nil, err
	}
	var rows []store.Row
	for i, value := range values {
		switch row, err := decodeRow(ids[i], value); {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return nil, err
		case !row.Ended:
			rows = append(rows, row)
		}
	}
	return rows, nil
}
