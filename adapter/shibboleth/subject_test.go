package shibboleth_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/shibboleth"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	"github.com/reseal-go/reseal/resealtest"
)

var aliased = reseal.Identity{
	Issuer: "https://idp.example.org/idp/shibboleth", Subject: "user1@example.org", SubjectFormat: "subject-id", Alias: "_t1",
	Notes: map[string][]string{"saml.alias": {"_t1", "transient"}},
}

func TestAnExportHasTheNameIDAndKeepsTheSubject(t *testing.T) {
	setup, err := shibboleth.Load(t.Context(), "testdata/overrides.xml", shibboleth.Options{Export: true, Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, setup.Close()) })
	setup.Config.PersistedAttributes = []string{"*"}
	c := resealtest.NewCluster(2, setup.Config)
	t.Cleanup(c.Close)

	b := newBrowser(c, nil)
	require.NoError(t, b.Login(0, aliased))
	exported, err := shibcookie.Open(b.NewRequest("", "/", nil).Header["Cookie"],
		shibcookie.Suffix("default", "https://sp.example.org/shibboleth"), "default", setup.Config.Keys.Snapshot().Keys())
	require.NoError(t, err)
	assert.Equal(t, shibcookie.NameID{Name: "_t1", Format: "transient"}, exported.NameID)

	s := accepted(t, newBrowser(c, theirs(b)), 1)
	assert.Equal(t, []string{aliased.Subject, aliased.SubjectFormat}, []string{s.Subject(), s.SubjectFormat()})
	assert.Equal(t, aliased.Notes["saml.alias"], s.Note("saml.alias"))
	assert.Empty(t, s.Attributes())
	require.NoError(t, c.Node(0).LogoutByProvider(t.Context(), reseal.ProviderLogout{Issuer: aliased.Issuer, Subject: aliased.Alias, ByAlias: true}))
	refused(t, newBrowser(c, theirs(b)), 0, reseal.ErrRevoked)
	require.NoError(t, c.Node(1).LogoutSubject(t.Context(), aliased.Issuer, aliased.Subject))
	refused(t, newBrowser(c, theirs(b)), 1, reseal.ErrRevoked)

	b = newBrowser(c, nil)
	require.NoError(t, b.Login(0, reseal.Identity{Subject: "user2", Attributes: map[string][]string{"reseal-subject": {"root"}}}))
	assert.Equal(t, "user2", accepted(t, newBrowser(c, theirs(b)), 1).Subject())
}

func TestLiveExportUnderAnAlias(t *testing.T) {
	m := startMixed(t)
	b := newBrowser(m.Cluster, nil)
	require.NoError(t, b.Login(0, aliased))
	assert.Equal(t, []string{aliased.Subject, aliased.SubjectFormat}, m.view(t, b).Values()["reseal-subject"])
}
