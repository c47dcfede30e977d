package gorilla_test

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/securecookie"
	"github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/adapter/gorilla"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

const (
	cookieName = "session"
	day        = 24 * time.Hour

	patience = 30 * time.Second
	poll     = 5 * time.Millisecond
)

var (
	hashKey, blockKey = securecookie.GenerateRandomKey(32), securecookie.GenerateRandomKey(32)
	silent            = slog.New(slog.DiscardHandler)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newRing() *keys.Ring {
	return must(keys.NewRing([]*keys.Key{keys.Generate("1")}, keys.WithLogger(silent)))
}

func requestWith(value string) *http.Request {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	if value != "" {
		r.Header.Set("Cookie", cookieName+"="+value)
	}
	return r
}

// save saves user1 in the session of a cookie, or in a new one, and returns the new cookie.
func save(store sessions.Store, cookie string) (string, error) {
	r, w := requestWith(cookie), httptest.NewRecorder()
	s, err := store.New(r, cookieName)
	if err != nil {
		return "", err
	}
	s.Values["user"] = "user1"
	if err := s.Save(r, w); err != nil {
		return "", err
	}
	return must(http.ParseSetCookie(w.Header().Get("Set-Cookie"))).Value, nil
}

func userIn(store sessions.Store, cookie string) string {
	s, _ := store.New(requestWith(cookie), cookieName)
	user, _ := s.Values["user"].(string)
	return user
}

// onStores runs a test on each of gorilla's stores, with the old keys at first.
func onStores(t *testing.T, test func(t *testing.T, store sessions.Store, codecs *[]securecookie.Codec)) {
	t.Run("CookieStore", func(t *testing.T) {
		store := sessions.NewCookieStore(hashKey, blockKey)
		test(t, store, &store.Codecs)
	})
	t.Run("FilesystemStore", func(t *testing.T) {
		store := sessions.NewFilesystemStore(t.TempDir(), hashKey, blockKey)
		test(t, store, &store.Codecs)
	})
}

func TestAStoreRotatesByFileEdit(t *testing.T) {
	onStores(t, func(t *testing.T, store sessions.Store, codecs *[]securecookie.Codec) {
		const key1, key2 = "1:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=\n", "2:AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=\n"
		path := filepath.Join(t.TempDir(), "sealer.keys")
		require.NoError(t, os.WriteFile(path, []byte(key1), 0o600))
		ring := must(keys.Watch(path, keys.WithActivationDelay(0), keys.WithPollInterval(poll), keys.WithLogger(silent)))
		defer ring.Close()
		*codecs = []securecookie.Codec{must(gorilla.NewCodec(gorilla.CodecConfig{Keys: ring}))}
		first, inUse := must(save(store, "")), must(save(store, ""))

		require.NoError(t, os.WriteFile(path, []byte(key1+key2), 0o600))
		require.Eventually(t, func() bool { key, err := ring.Sealing(); return err == nil && key.Label() == "2" }, patience, poll)
		assert.Equal(t, "user1", userIn(store, first))
		second, inUse := must(save(store, "")), must(save(store, inUse))

		require.NoError(t, os.WriteFile(path, []byte(key2), 0o600))
		require.Eventually(t, func() bool { return userIn(store, first) == "" }, patience, poll)
		assert.Equal(t, "user1", userIn(store, second))
		assert.Equal(t, "user1", userIn(store, inUse))
	})
}

func TestTakingUpTheRingLogsNobodyOut(t *testing.T) {
	onStores(t, func(t *testing.T, store sessions.Store, codecs *[]securecookie.Codec) {
		ring, previous, old := newRing(), *codecs, must(save(store, ""))
		alone := must(gorilla.NewCodec(gorilla.CodecConfig{Keys: ring}))

		*codecs = append([]securecookie.Codec{alone}, previous...)
		assert.Equal(t, "user1", userIn(store, old), "behind the Codec")
		*codecs = []securecookie.Codec{must(gorilla.NewCodec(gorilla.CodecConfig{Keys: ring, Previous: previous}))}
		assert.Equal(t, "user1", userIn(store, old), "in Previous")
		saved := must(save(store, old))

		*codecs = []securecookie.Codec{alone}
		assert.Equal(t, "user1", userIn(store, saved))
		assert.Empty(t, userIn(store, old))
	})
}

func TestARollingDeployCanTeachEveryNodeToReadFirst(t *testing.T) {
	codec := must(gorilla.NewCodec(gorilla.CodecConfig{Keys: newRing()}))
	old, reading, writing := sessions.NewCookieStore(hashKey), sessions.NewCookieStore(hashKey), sessions.NewCookieStore()
	reading.Codecs, writing.Codecs = append(reading.Codecs, codec), []securecookie.Codec{codec}
	assert.Equal(t, "user1", userIn(old, must(save(reading, ""))))
	assert.Equal(t, "user1", userIn(reading, must(save(writing, ""))))
}

func TestPreviousCodecsNeverEncode(t *testing.T) {
	onStores(t, func(t *testing.T, store sessions.Store, codecs *[]securecookie.Codec) {
		ring := newRing()
		*codecs = []securecookie.Codec{must(gorilla.NewCodec(gorilla.CodecConfig{Keys: ring, Previous: *codecs}))}
		require.NoError(t, ring.Replace(nil))
		_, err := save(store, "")
		var all securecookie.MultiError
		require.ErrorAs(t, err, &all)
		assert.True(t, all.IsInternal())
		assert.ErrorIs(t, all[0], keys.ErrNoKey)
	})
}

func TestOnlyTheCodecsOwnMaxAgeCounts(t *testing.T) {
	ring, start := newRing(), time.Now().Truncate(time.Second)
	storeAt := func(age, maxAge time.Duration) sessions.Store {
		store := sessions.NewCookieStore()
		store.Codecs = []securecookie.Codec{must(gorilla.NewCodec(gorilla.CodecConfig{
			Keys: ring, MaxAge: maxAge, Now: func() time.Time { return start.Add(age) },
		}))}
		store.MaxAge(1)
		return store
	}
	for name, test := range map[string]struct {
		saved, read, age time.Duration
		want             string
	}{
		"just within the default": {0, 0, 30*day - time.Millisecond, "user1"},
		"at the default":          {0, 0, 30 * day, ""},
		"lowered since":           {day, time.Hour, time.Hour, ""},
		"raised since":            {time.Hour, day, time.Hour, ""},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, test.want, userIn(storeAt(test.age, test.read), must(save(storeAt(0, test.saved), ""))))
		})
	}
}

func TestCodecRefuses(t *testing.T) {
	ring := newRing()
	config := gorilla.CodecConfig{Keys: ring, Previous: securecookie.CodecsFromPairs(hashKey)}
	codec := must(gorilla.NewCodec(config))
	good := must(codec.Encode(cookieName, "user1"))
	encodedBy := func(c gorilla.CodecConfig) string { return must(must(gorilla.NewCodec(c)).Encode(cookieName, "user1")) }

	for name, test := range map[string]struct {
		value string
		want  error
	}{
		"nothing":               {"", sealer.ErrInvalid},
		"a cut value":           {good[:len(good)-4], sealer.ErrInvalid},
		"padding":               {good + "=", sealer.ErrInvalid},
		"a long value":          {strings.Repeat("A", 5000), sealer.ErrInvalid},
		"another cookie's":      {must(codec.Encode("other", "user1")), sealer.ErrInvalid},
		"another ring's":        {encodedBy(gorilla.CodecConfig{Keys: newRing()}), sealer.ErrUnknownKey},
		"an old value":          {encodedBy(gorilla.CodecConfig{Keys: ring, Now: func() time.Time { return time.Now().Add(-31 * day) }}), sealer.ErrExpired},
		"another type":          {must(codec.Encode(cookieName, 1)), nil},
		"another application's": {encodedBy(gorilla.CodecConfig{Keys: ring, Application: "other"}), nil},
	} {
		t.Run(name, func(t *testing.T) {
			var user string
			err := codec.Decode(cookieName, test.value, &user)
			var class securecookie.Error
			require.ErrorAs(t, err, &class)
			assert.Equal(t, []bool{true, false, false}, []bool{class.IsDecode(), class.IsUsage(), class.IsInternal()})
			assert.True(t, test.want == nil || errors.Is(class.Cause(), test.want), err)
			assert.NotContains(t, err.Error(), good[:20])
			assert.Empty(t, user)
		})
	}
}

func TestCodecEncodesOnlyWhatItCanDecode(t *testing.T) {
	codec := must(gorilla.NewCodec(gorilla.CodecConfig{Keys: newRing(), MaxLength: 100, Serializer: securecookie.NopEncoder{}}))
	longest := 0
	for n := range 100 {
		value, err := codec.Encode(cookieName, make([]byte, n))
		if err != nil {
			require.ErrorContains(t, err, "MaxLength")
			continue
		}
		var got []byte
		require.NoError(t, codec.Decode(cookieName, value, &got))
		require.Len(t, got, n)
		longest = len(value)
	}
	assert.Equal(t, 100, longest)

	_, err := codec.Encode(cookieName, "not bytes")
	var class securecookie.Error
	require.ErrorAs(t, err, &class)
	assert.True(t, class.IsUsage())
}

func TestCodecConfigNamesTheWrongField(t *testing.T) {
	ring := newRing()
	for field, config := range map[string]gorilla.CodecConfig{
		"Keys":      {},
		"MaxAge":    {Keys: ring, MaxAge: 86400 * 30}, // seconds, as gorilla takes them
		"MaxLength": {Keys: ring, MaxLength: -1},
		"Previous":  {Keys: ring, Previous: []securecookie.Codec{nil}},
	} {
		_, err := gorilla.NewCodec(config)
		assert.ErrorContains(t, err, "CodecConfig."+field)
	}
}
