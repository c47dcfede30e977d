package gossip

import (
	"bytes"
	"crypto/tls"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store/storetest"
)

func TestCaptureShowsNoRecordOrAddress(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(200)
	c.capture = new(bytes.Buffer)
	nodes := c.grow(2)
	require.NoError(t, nodes[0].logout(t.Context(), records...))
	c.start(joining(nodes[0])).Wait(t, records...)

	c.mu.Lock()
	defer c.mu.Unlock()
	require.Contains(t, c.capture.String(), "reseal1-")
	require.Greater(t, c.capture.Len(), 2*len(message{records: records}.frame()))
	assert.False(t, bytes.Contains(c.capture.Bytes(), []byte(nodes[0].Addr())))
	for _, r := range records {
		require.False(t, bytes.Contains(c.capture.Bytes(), r.Key[:]))
	}
}

func TestNodeWithOtherKeysIsRefusedAndToldWhy(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]Config{
		"other keys":        {Keys: newRing(t, keys.Generate("1"))},
		"other application": {Application: "other"},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			member := c.start(Config{})
			member.Add(storetest.Records(1))
			config.Join = []string{member.Addr()}
			stranger := c.open(config)
			assert.ErrorIs(t, stranger.Store.Follow(t.Context(), &stranger.Replica), errOtherKeys)
			assert.ErrorIs(t, stranger.logout(t.Context(), storetest.Records(1)...), errOtherKeys)
			assert.Equal(t, 1, member.Len())
			assert.Equal(t, 1, stranger.Len())
			member.WaitSynced(t)
		})
	}
}

// lineCount counts the log lines that hold a text.
type lineCount struct {
	text string
	atomic.Int64
}

func (l *lineCount) Write(b []byte) (int, error) {
	l.Add(int64(strings.Count(string(b), l.text)))
	return len(b), nil
}

func TestOnlyAHolderOfTheKeyAddsRecords(t *testing.T) {
	t.Parallel()
	c, refusals := newCluster(t), &lineCount{text: "refused a connection"}
	start := time.Now()
	n := c.start(Config{Logger: slog.New(slog.NewTextHandler(refusals, nil))})
	from := c.open(Config{}).addr
	right := newCredentials(newRing(t, c.key), "default").identities()[0]
	wrong := newIdentity([32]byte{1})
	client := func(certs ...tls.Certificate) func(net.Conn) net.Conn {
		return func(raw net.Conn) net.Conn {
			return tls.Client(raw, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{right.protocol}, Certificates: certs})
		}
	}
	for name, tt := range map[string]struct {
		wrap  func(net.Conn) net.Conn
		added bool
	}{
		"the key":                         {client(right.cert), true},
		"in the clear":                    {func(raw net.Conn) net.Conn { return raw }, false},
		"no certificate":                  {client(), false},
		"another key under the same name": {client(wrong.cert), false},
		"the certificate without its key": {client(tls.Certificate{Certificate: right.cert.Certificate, PrivateKey: wrong.cert.PrivateKey}), false},
	} {
		t.Run(name, func(t *testing.T) {
			raw, err := net.Dial("tcp", n.Addr())
			require.NoError(t, err)
			defer func() { _ = raw.Close() }()
			conn, records := tt.wrap(raw), storetest.Records(1)
			_, _ = conn.Write(bytes.Join([][]byte{
				message{kind: kindHello, flag: purposeLink, number: rand.Uint64(), addr: from}.frame(),
				message{kind: kindRecords, records: records}.frame(),
				message{kind: kindBye}.frame(),
			}, nil))
			_, _ = io.Copy(io.Discard, conn) // until the node hangs up
			assert.Equal(t, tt.added, n.Has(records[0]))
		})
	}
	eventually(t, "a refusal is logged", func() bool { return refusals.Load() > 0 })
	assert.LessOrEqual(t, refusals.Load(), 1+int64(time.Since(start)/ratelog.Interval))
}

func TestNodeDoesNotTrustAServerWithoutTheKey(t *testing.T) {
	t.Parallel()
	creds := newCredentials(newRing(t, keys.Generate("1")), "default")
	l, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{
		NextProtos:   []string{creds.identities()[0].protocol},
		Certificates: []tls.Certificate{newIdentity([32]byte{1}).cert},
	})
	require.NoError(t, err)
	defer func() { _ = l.Close() }()
	go func() {
		if c, err := l.Accept(); err == nil {
			_, _ = io.Copy(io.Discard, c)
			_ = c.Close()
		}
	}()
	raw, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	defer func() { _ = raw.Close() }()
	_, err = creds.secure(t.Context(), raw, tls.Client)
	assert.ErrorIs(t, err, errOtherKeys)
}

func TestTrafficFollowsTheRings(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c := newCluster(t)
	nodes := c.grow(2)
	old, next := c.key, keys.Generate("2")
	for _, step := range []struct {
		name  string
		rings [2][]*keys.Key
		want  error
	}{
		{"one has the new key", [2][]*keys.Key{{old, next}, {old}}, nil},
		{"one has dropped the old key", [2][]*keys.Key{{next}, {old, next}}, nil},
		{"no key in common", [2][]*keys.Key{{next}, {old}}, errOtherKeys},
		{"both rings are empty", [2][]*keys.Key{}, keys.ErrNoKey},
		{"the keys are back", [2][]*keys.Key{{next}, {next}}, nil},
	} {
		for i := range nodes {
			require.NoError(t, nodes[1-i].config.Keys.Replace(step.rings[1-i]))
		}
		records := storetest.Records(1)
		if step.want == nil {
			meshed(t, nodes...)
			require.NoError(t, nodes[0].logout(t.Context(), records...), step.name)
			require.True(t, nodes[1].Has(records[0]), step.name)
			continue
		}
		eventually(t, step.name, func() bool {
			err := nodes[0].Err()
			return err != nil && strings.Contains(err.Error(), step.want.Error())
		})
		require.ErrorIs(t, nodes[0].logout(t.Context(), records...), errNoAck, step.name)
		require.False(t, nodes[1].Has(records[0]), step.name)
	}
	eventually(t, "the refused records follow", func() bool { return nodes[1].Len() == 5 })
}

func TestEmptyRingSendsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	ring := newRing(t, c.key)
	require.NoError(t, ring.Replace(nil))
	n := c.open(Config{Keys: ring, Join: []string{c.start(Config{}).Addr()}})
	assert.ErrorIs(t, n.Store.Follow(t.Context(), &n.Replica), keys.ErrNoKey)
	assert.ErrorIs(t, n.logout(t.Context(), storetest.Records(1)...), keys.ErrNoKey)
	assert.Zero(t, c.traffic.Load())
}
