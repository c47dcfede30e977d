package sealer_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

var (
	now     = time.UnixMilli(1_800_000_000_000)
	expires = now.Add(time.Hour)
	secret  = []byte("a secret")
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func key(material string) *keys.Key { return must(keys.NewKey("1", []byte(material))) }

func ringOf(list ...*keys.Key) *keys.Ring { return must(keys.NewRing(list)) }

func TestAValueOpensOnlyWhereAndWhileItShould(t *testing.T) {
	k := keys.Generate("1")
	ring := ringOf(k)
	sealed := must(sealer.New(ring, "app", "use").Seal(secret, []byte("bound"), expires.Add(999*time.Microsecond)))
	require.Len(t, sealed, len(secret)+sealer.Overhead)
	require.NotContains(t, string(sealed), string(secret))

	for _, tt := range []struct {
		name                          string
		ring                          *keys.Ring
		application, purpose, binding string
		at                            time.Time
		want                          error
	}{
		{"as sealed", ring, "app", "use", "bound", now, nil},
		{"after a rotation", ringOf(k, keys.Generate("2")), "app", "use", "bound", now, nil},
		{"just before the expiry", ring, "app", "use", "bound", expires.Add(-1), nil},
		{"at the expiry, rounded down", ring, "app", "use", "bound", expires, sealer.ErrExpired},
		{"another application", ring, "other", "use", "bound", now, sealer.ErrInvalid},
		{"another purpose", ring, "app", "other", "bound", now, sealer.ErrInvalid},
		{"the same names cut elsewhere", ring, "ap", "puse", "bound", now, sealer.ErrInvalid},
		{"another binding", ring, "app", "use", "bounds", now, sealer.ErrInvalid},
		{"no binding", ring, "app", "use", "", now, sealer.ErrInvalid},
		{"expired and not authentic", ring, "app", "use", "", expires, sealer.ErrInvalid},
		{"another key of the same label", ringOf(keys.Generate("1")), "app", "use", "bound", now, sealer.ErrUnknownKey},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := sealer.New(tt.ring, tt.application, tt.purpose).Open(sealed, []byte(tt.binding), tt.at)
			require.ErrorIs(t, err, tt.want)
			if tt.want == nil {
				require.Equal(t, secret, got)
			} else {
				require.Nil(t, got)
			}
		})
	}
}

func TestEveryChangeIsRefused(t *testing.T) {
	s := sealer.New(ringOf(keys.Generate("1")), "app", "use")
	sealed := must(s.Seal(secret, nil, expires))
	for i := range sealed {
		want := sealer.ErrInvalid
		if i >= 1 && i <= 4 { // the hint
			want = sealer.ErrUnknownKey
		}
		for bit := range 8 {
			changed := slices.Clone(sealed)
			changed[i] ^= 1 << bit
			_, err := s.Open(changed, nil, now)
			require.ErrorIs(t, err, want, "byte %d, bit %d", i, bit)
		}
		_, err := s.Open(sealed[:i], nil, now)
		require.ErrorIs(t, err, sealer.ErrInvalid, "cut to %d", i)
	}
	_, err := s.Open(append(sealed, 0), nil, now)
	require.ErrorIs(t, err, sealer.ErrInvalid)
}

func TestKeysThatShareAHintAreToldApart(t *testing.T) {
	a, b := key("colliding key 0053925"), key("colliding key 0107081")
	idA, idB := a.ID(), b.ID()
	require.Equal(t, idA[:4], idB[:4])

	both := sealer.New(ringOf(a, b), "app", "use")
	for _, pair := range [][2]*keys.Key{{a, b}, {b, a}} {
		envelope := sealer.Envelope{Key: pair[0].ID(), Expires: expires}
		sealed := must(both.Wrap([]byte("head"), envelope, secret, nil))
		require.Equal(t, "head", string(sealed[:4]))

		plaintext, got, err := both.Unwrap([]byte("kept "), sealed[4:], nil)
		require.NoError(t, err)
		require.Equal(t, "kept a secret", string(plaintext))
		require.Equal(t, envelope, got)

		other := sealer.New(ringOf(pair[1]), "app", "use")
		_, err = other.Open(sealed[4:], nil, now)
		require.ErrorIs(t, err, sealer.ErrInvalid)
		_, err = other.Wrap(nil, envelope, secret, nil)
		require.ErrorIs(t, err, sealer.ErrUnknownKey)
	}
}

func TestASealerFollowsItsRing(t *testing.T) {
	k := keys.Generate("1")
	ring := ringOf(k)
	s := sealer.New(ring, "app", "use")
	sealed := must(s.Seal(secret, nil, expires))

	require.NoError(t, ring.Replace(nil))
	_, err := s.Open(sealed, nil, now)
	require.ErrorIs(t, err, sealer.ErrUnknownKey)
	_, err = s.Seal(secret, nil, expires)
	require.ErrorIs(t, err, keys.ErrNoKey)

	require.NoError(t, ring.Replace([]*keys.Key{k}))
	require.Equal(t, secret, must(s.Open(sealed, nil, now)))
}

func TestEdgesOfSizeAndTime(t *testing.T) {
	s := sealer.New(ringOf(keys.Generate("1")), "app", "use")
	require.NotEqual(t, must(s.Seal(secret, nil, expires)), must(s.Seal(secret, nil, expires)), "nonces differ")

	large := make([]byte, sealer.MaxSize+1)
	for _, size := range []int{0, sealer.MaxSize} {
		require.True(t, bytes.Equal(large[:size], must(s.Open(must(s.Seal(large[:size], nil, expires)), nil, now))))
	}
	_, err := s.Seal(large, nil, expires)
	require.ErrorContains(t, err, "16 MiB")

	_, err = s.Open(must(s.Seal(secret, nil, time.Time{})), nil, now)
	require.ErrorIs(t, err, sealer.ErrExpired, "the zero time does not mean never")
	_, err = s.Open(must(s.Seal(secret, nil, now.AddDate(20_000, 0, 0))), nil, now.AddDate(8000, 0, 0))
	require.NoError(t, err, "a distant expiry does not wrap around")
}

func FuzzOpen(f *testing.F) {
	s := sealer.New(ringOf(key("0123456789abcdef")), "app", "use")
	f.Add(must(s.Seal(secret, []byte("bound"), expires)), []byte("bound"))
	f.Add(make([]byte, sealer.Overhead), []byte{})
	f.Add([]byte{1}, []byte{})
	f.Fuzz(func(t *testing.T, data, binding []byte) {
		if got, err := s.Open(data, binding, now); err == nil {
			require.Equal(t, secret, got)
			require.Equal(t, "bound", string(binding))
		} else {
			require.Contains(t, []error{sealer.ErrInvalid, sealer.ErrUnknownKey}, err)
		}
		require.Equal(t, string(data), string(must(s.Open(must(s.Seal(data, binding, expires)), binding, now))))
	})
}
