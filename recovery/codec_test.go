package recovery

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

const (
	created = 1_800_000_000_000
	expires = created + 28_800_000
)

var (
	key   = must(keys.NewKey("1", []byte("0123456789abcdef")))
	ring  = must(keys.NewRing([]*keys.Key{key}))
	codec = NewCodec(ring, "default")
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func attributes(m map[string][]string) Attributes {
	return must(NewAttributes(m, func(string) bool { return true }))
}

func minimal() Session {
	return Session{Key: key.ID(), Created: created, Written: created, AuthnTime: created, Expires: expires}
}

func randomBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

// randomText favours the strings that have a form of their own, and near misses.
func randomText(r *rand.Rand) string {
	b := randomBytes(r, 40)
	uuid := fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
	digits := hex.EncodeToString(b)[:r.IntN(40)]
	forms := []string{
		"", string(b[:r.IntN(40)]), words[r.IntN(len(words))], uuid, strings.ToUpper(uuid),
		digits, "_" + digits, strings.Repeat("a", r.IntN(6)), strings.Repeat(string(b[:3]), r.IntN(300)),
	}
	text := []byte(forms[r.IntN(len(forms))])
	if len(text) > 0 && r.IntN(5) == 0 {
		text[r.IntN(len(text))] = b[39]
	}
	return string(text)
}

func randomValues(r *rand.Rand) (values []string) {
	var prefix, suffix string
	if r.IntN(2) == 0 {
		prefix, suffix = randomText(r), randomText(r)
	}
	for range r.IntN(6) {
		values = append(values, prefix+randomText(r)+suffix)
	}
	return values
}

func randomSession(r *rand.Rand) Session {
	maybe := func(limit int64) int64 { return r.Int64N(2) * r.Int64N(limit+1) }
	s := Session{
		Key: key.ID(), IDHash: [16]byte(randomBytes(r, 16)), Revision: r.Uint64(),
		Generation: uint32(maybe(1<<32 - 1)), Level: uint16(maybe(1<<16 - 1)), Flags: Flags(maybe(int64(knownFlags))),
		Created: maybe(wire.MaxTime), AuthnTime: maybe(wire.MaxTime), IdleTimeout: maybe(wire.MaxTime), Pause: maybe(wire.MaxTime),
		Channel: string(randomBytes(r, int(maybe(maxChannel)))),
	}
	s.Expires, s.Written = s.Created+maybe(wire.MaxTime-s.Created), s.Created+maybe(wire.MaxTime-s.Created)
	if s.Handle = s.IDHash; r.IntN(2) == 0 {
		s.Handle, s.IPv4 = [16]byte(randomBytes(r, 16)), netip.AddrFrom4([4]byte(randomBytes(r, 4)))
	}
	if r.IntN(2) == 0 {
		s.IPv6 = netip.AddrFrom16([16]byte(randomBytes(r, 16)))
	}
	for _, text := range s.identity() {
		*text = randomText(r)
	}
	for _, marks := range []*[]int64{&s.SubjectLogouts, &s.EveryoneLogouts} {
		for range maybe(maxMarks) {
			*marks = append(*marks, maybe(wire.MaxTime))
		}
	}
	for _, set := range []*Attributes{&s.Attributes, &s.Notes} {
		for range r.IntN(5) {
			*set = must(set.With(randomText(r), randomValues(r)))
		}
	}
	return s
}

func TestAnySessionSurvives(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for i := range 400 {
		s := randomSession(r)
		got, err := codec.Open(must(codec.Seal(nil, &s)))
		require.NoError(t, err, "session %d", i)
		require.Equal(t, s, got, "session %d", i)
	}
}

func TestTheDocumentedSessionOpens(t *testing.T) {
	const cookie = "AauNut4BoxoTxABAQUJDREVGR0hJSktMTU5PUFFSU1RVVlf3iLaZEOoj-upe1dtu9DsRYu_1Y03zztm0g2SMRh2KEqlh58iG4e1scACQGXLsD1CJgpTZqbemuwXAx9KBapxOjIl4eNYHs7tuQ42c"
	want := minimal()
	want.IDHash = HashID([16]byte{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15})
	want.Handle, want.Revision, want.IPv4 = want.IDHash, 1<<32|0x0a0b0c0d, netip.MustParseAddr("192.0.2.1")
	want.Issuer, want.Subject, want.SubjectFormat = "idp", "user1", "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent"
	want.Attributes = attributes(map[string][]string{"groups": {"team-a", "team-b"}})

	require.Equal(t, want, must(codec.Open(must(base64.RawURLEncoding.DecodeString(cookie)))))
	require.Equal(t, "56812a135a4822cef8a71f96df2d5dd4010a0b0c0d80e8dd0d000c6964701475736572310100000104c0000201190d4d09147465616d2d0004610462", hex.EncodeToString(want.encode(nil)))
	require.Contains(t, string(must(os.ReadFile("../docs/format.md"))), cookie)
}

func TestTheWordTableIsFrozenAndDocumented(t *testing.T) {
	sum := sha256.Sum256([]byte(strings.Join(words[:], "\n")))
	require.Equal(t, "2a04f7b640ef2d01be5de7fd3be66c4ad73642a5170a5717668a768467d93f0f", hex.EncodeToString(sum[:]))
	require.Len(t, codes, len(words))
	page := string(must(os.ReadFile("../docs/format.md")))
	for code, word := range words {
		require.Contains(t, page, fmt.Sprintf("| %d | `%s` |", code, word))
	}
}

func TestASessionOpensOnlyForItsApplicationAndUse(t *testing.T) {
	s := minimal()
	for _, other := range []*Codec{NewCodec(ring, "other"), NewStoreCodec(ring, "default")} {
		sealed := must(other.Seal(nil, &s))
		require.Equal(t, s, must(other.Open(sealed)))
		_, err := codec.Open(sealed)
		require.ErrorIs(t, err, sealer.ErrInvalid)
	}
}

func TestSealRefusesWhatWouldNotSurvive(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*Session)
		want   error
	}{
		"expires before creation": {func(s *Session) { s.Expires = created - 1 }, errRange},
		"written before creation": {func(s *Session) { s.Written = created - 1 }, errRange},
		"written too late":        {func(s *Session) { s.Written = wire.MaxTime + 1 }, errRange},
		"negative pause":          {func(s *Session) { s.Pause = -1 }, errRange},
		"too many marks":          {func(s *Session) { s.EveryoneLogouts = make([]int64, maxMarks+1) }, errRange},
		"IPv6 as IPv4":            {func(s *Session) { s.IPv4 = netip.IPv6Loopback() }, errRange},
		"IPv4 as IPv6":            {func(s *Session) { s.IPv6 = netip.IPv4Unspecified() }, errRange},
		"a zone":                  {func(s *Session) { s.IPv6 = netip.MustParseAddr("fe80::1%eth0") }, errRange},
		"an unknown flag":         {func(s *Session) { s.Flags = Linked << 1 }, errRange},
		"a long channel":          {func(s *Session) { s.Channel = strings.Repeat("c", maxChannel+1) }, errRange},
		"too much text":           {func(s *Session) { s.Subject = strings.Repeat("x", MaxSize) }, ErrTooLarge},
		"a key outside the ring":  {func(s *Session) { s.Key = keys.ID{} }, sealer.ErrUnknownKey},
	} {
		t.Run(name, func(t *testing.T) {
			s := minimal()
			tt.change(&s)
			_, err := codec.Seal(nil, &s)
			require.ErrorIs(t, err, tt.want)
		})
	}
}

func TestTheLargestSessionSurvives(t *testing.T) {
	s := minimal()
	value := strings.Repeat("x", MaxSize-s.textSize()-entrySize("a", []string{""}))
	s.Attributes = attributes(map[string][]string{"a": {value}})
	require.Equal(t, s, must(codec.Open(must(codec.Seal(nil, &s)))))
	s.Subject = "u"
	_, err := codec.Seal(nil, &s)
	require.ErrorIs(t, err, ErrTooLarge)
}

func TestLengthTellsNothingOfANeighbour(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	secret := base64.StdEncoding.EncodeToString(randomBytes(r, 600))
	wrong := base64.StdEncoding.EncodeToString(randomBytes(r, 600))
	size := func(attrs, notes map[string][]string) int {
		s := minimal()
		s.Attributes, s.Notes = attributes(attrs), attributes(notes)
		n := len(must(codec.Seal(nil, &s)))
		for _, c := range s.Costs() {
			n -= c.Bytes
		}
		bare := minimal()
		require.Len(t, must(codec.Seal(nil, &bare)), n, "the costs add up")
		return len(must(codec.Seal(nil, &s)))
	}
	type set = map[string][]string
	alone := size(set{"secret": {secret}}, nil) - size(nil, nil)
	require.Less(t, alone, len(secret), "it is compressed")
	for _, guess := range []string{secret, wrong} {
		require.Equal(t, alone, size(set{"guess": {guess}, "secret": {secret}}, nil)-size(set{"guess": {guess}}, nil))
	}
	require.Equal(t, size(nil, set{"n": {secret, wrong}}), size(nil, set{"n": {secret, secret}}))
	require.Equal(t, size(nil, set{"n": {wrong[:32]}}), size(nil, set{"n": {strings.Repeat("ab", 16)}}))
}
