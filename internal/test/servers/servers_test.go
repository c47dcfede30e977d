package servers

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testredis"
	"github.com/reseal-go/reseal/internal/test/testsql"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

type server interface {
	Kill()
	Restart()
}

// storingIn returns nodes that each have their own connections to a database.
func storingIn(t *testing.T, url string, nodes int) *resealtest.Cluster {
	c := resealtest.NewCluster(nodes, reseal.Config{PersistedAttributes: []string{"mail", "groups"}})
	for node := range nodes {
		db, closer, err := shareurl.Open(t.Context(), url, nil)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, closer.Close()) })
		c.Restart(node, func(config *reseal.Config) {
			config.Storage.Store, config.Sharing.Timeout = db.(store.Sessions), testproc.Patience
		})
	}
	t.Cleanup(c.Close)
	return c
}

func beyondCookies() string {
	var b strings.Builder
	for b.Len() < 40<<10 {
		b.WriteString(rand.Text())
	}
	return b.String()
}

func TestManagersStoreSessionsInRealServers(t *testing.T) {
	for name, start := range map[string]func(*testing.T) (server, string){
		"Redis": func(t *testing.T) (server, string) {
			s := testredis.Start(t, testredis.Options{Durable: true})
			return s, s.URL()
		},
		"PostgreSQL": func(t *testing.T) (server, string) { s := testsql.Postgres(t); return s, s.URL },
		"MariaDB":    func(t *testing.T) (server, string) { s := testsql.MariaDB(t); return s, s.URL },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, url := start(t)
			storesSessions(t, db, storingIn(t, url, 3))
		})
	}
}

// storesSessions keeps node 2 from seeing any session until the server is killed.
func storesSessions(t *testing.T, db server, c *resealtest.Cluster) {
	login := func(node int, attributes map[string][]string) *resealtest.Browser {
		b := c.NewBrowser()
		require.NoError(t, b.Login(node, reseal.Identity{Subject: "user1", Attributes: attributes}))
		c.Advance(time.Second)
		return b
	}
	session := func(b *resealtest.Browser, node int) *reseal.Session {
		t.Helper()
		s, err := b.Session(node)
		require.NoError(t, err)
		return s
	}
	listed := func(node int) (handles []string) {
		sessions, err := c.Node(node).Sessions(t.Context(), "", "user1")
		require.NoError(t, err)
		for _, s := range sessions {
			handles = append(handles, s.Handle())
		}
		return handles
	}
	soon := func(what string, holds func() bool) {
		t.Helper()
		require.Eventually(t, holds, testproc.Patience, 20*time.Millisecond, what)
	}

	groups := beyondCookies()
	small := login(0, map[string][]string{"mail": {"m1"}, "token": {"t1"}})
	large := login(1, map[string][]string{"groups": {groups}})
	handles := []string{session(small, 0).Handle(), session(large, 1).Handle()}
	assert.Equal(t, handles, listed(0), "the list has the other node's session")

	assert.Equal(t, "t1", session(small, 1).Get("token"), "an unpersisted attribute")
	require.NoError(t, small.With(1, func(s *reseal.Session) error { return s.Set("token", "t2") }))
	assert.Equal(t, "t2", session(small, 0).Get("token"))
	assert.Equal(t, groups, session(large, 0).Get("groups"), "a session too large for cookies")

	db.Kill()
	recovered := session(small, 2)
	assert.True(t, recovered.Recovered())
	assert.Equal(t, map[string][]string{"mail": {"m1"}}, recovered.Attributes())
	assert.Equal(t, groups, session(large, 0).Get("groups"), "a cached session")
	_, err := large.Session(2)
	assert.ErrorIs(t, err, reseal.ErrUnavailable)
	_, err = c.Node(2).Sessions(t.Context(), "", "user1")
	assert.ErrorIs(t, err, reseal.ErrUnavailable)

	db.Restart()
	soon("the outage has erased nothing", func() bool {
		c.Advance(200 * time.Millisecond)
		s, err := small.Session(2)
		return err == nil && s.Get("token") == "t2"
	})
	assert.Equal(t, groups, session(large, 2).Get("groups"))

	copied := large.Copy()
	if err := large.Logout(2); err != nil { // a connection from before the restart may fail once
		require.ErrorIs(t, err, reseal.ErrNotShared)
	}
	soon("another node refuses the copy", func() bool {
		_, err := copied.Session(1)
		return reseal.Reason(err) == "revoked"
	})
	soon("the list has lost it", func() bool {
		c.Advance(200 * time.Millisecond)
		sessions, err := c.Node(1).Sessions(t.Context(), "", "user1")
		return err == nil && len(sessions) == 1 && sessions[0].Handle() == handles[0]
	})
}
