package main

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

func TestSessionsAreListedAndEndedByAttribute(t *testing.T) {
	s := newShell(t)
	s.expect(exitOK, "", "keys init keys")
	ring, err := readRing(s.path("keys"))
	require.NoError(t, err)
	db, closer, err := shareurl.Open(t.Context(), "sqlite:"+s.path("db"), nil)
	require.NoError(t, err)
	defer func() { _ = closer.Close() }()
	c := resealtest.NewCluster(1, reseal.Config{
		Keys: ring, Now: time.Now, Index: reseal.Index{Attributes: []string{"tenant"}}, Sharing: reseal.Sharing{Stores: []store.Revocations{db}},
	})
	defer c.Close()
	member, outsider := c.NewBrowser(), c.NewBrowser()
	require.NoError(t, member.Login(0, reseal.Identity{Subject: "user1\x1b", Attributes: map[string][]string{"tenant": {"acme"}}}))
	require.NoError(t, outsider.Login(0, reseal.Identity{Issuer: "idp1", Subject: "user2"}))

	const list, acme = "sessions --share sqlite:db --keys keys ", "--attribute tenant --value acme"
	assert.NotContains(t, s.expect(exitOK, "", list+acme, "lists 1 session", "user1", "is active").stdout, "\x1b")
	assert.Equal(t, "user2", decode[sessionsReport](t, s.expect(exitOK, "", list+"--issuer idp1 --subject user2 --json")).Sessions[0].Subject)
	s.expect(exitUsage, "", list+"--attribute tenant", "go together")
	s.expect(exitUsage, "", "logout --share sqlite:db --everyone "+acme, "cannot be combined")
	s.expect(exitNoMatch, "", "logout --share sqlite:db --attribute tenant --value Acme")

	s.expect(exitOK, "", "logout --share sqlite:db "+acme, "tenant", "acme")
	s.expect(exitOK, "", list+acme, "lists 0 sessions")
	require.Eventually(t, func() bool {
		_, err := member.Session(0)
		return errors.Is(err, reseal.ErrRevoked)
	}, testproc.Patience, 10*time.Millisecond)
	_, err = outsider.Session(0)
	assert.NoError(t, err)
}
