package released

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// The gateways run on the real clock, so a token that is to be refreshed lives a second.
// The provider revokes a grant if it sees a refresh token twice.

// requireToken requires that g passes the access token that the provider has issued last.
func (d *deployment) requireToken(t *testing.T, v *visitor, g *gateway) {
	t.Helper()
	got := v.open(g, "/api").Header.Get("Authorization")
	require.Equal(t, "Bearer "+d.oidc.latestTokens().Access, got, "on the %s gateway", g.build)
}

func passedToken(t *testing.T, d *deployment, a, b *gateway) {
	v, refreshes := d.login(t, staff, a), d.oidc.Refreshes()
	d.requireToken(t, v, b)
	assert.Equal(t, refreshes, d.oidc.Refreshes())
}

func refreshedToken(t *testing.T, d *deployment, a, b *gateway) {
	d.oidc.setTokenLife(time.Second)
	v := d.login(t, staff, a)
	refreshOn := func(g *gateway) {
		expired := d.oidc.latestTokens()
		d.oidc.awaitExpiry(t)
		d.requireToken(t, v, g)
		require.NotEqual(t, expired, d.oidc.latestTokens())
	}
	refreshOn(b)
	d.oidc.setTokenLife(time.Hour)
	refreshOn(a)
	refreshes := d.oidc.Refreshes()
	d.requireToken(t, v, b)
	assert.Equal(t, refreshes, d.oidc.Refreshes())
}

// parallelRefresh gives every request the expired token. Without a store, only a lease
// then keeps each gateway from refreshing, however the requests interleave.
func parallelRefresh(t *testing.T, d *deployment, a, b *gateway) {
	d.oidc.setTokenLife(time.Second)
	v, refreshes := d.login(t, staff, a), d.oidc.Refreshes()
	d.oidc.setTokenLife(time.Hour)
	d.oidc.awaitExpiry(t)

	var requests errgroup.Group
	pages := make([]page, 8)
	for i := range pages {
		tab, g := v.copy(), []*gateway{a, b}[i%2]
		requests.Go(func() (err error) {
			pages[i], err = tab.fetch(g, "/api", nil)
			return err
		})
	}
	require.NoError(t, requests.Wait())
	require.Equal(t, refreshes+1, d.oidc.Refreshes())
	for _, p := range pages {
		assert.Equal(t, "Bearer "+d.oidc.latestTokens().Access, p.received(t).Header.Get("Authorization"))
	}
}
