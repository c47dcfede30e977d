//go:build unix

package shareurl

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testredis"
	"github.com/reseal-go/reseal/store"
)

func TestRedisFailsOver(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, p *testredis.Pair, url string, fault func()) {
		s, client, err := Open(t.Context(), url+"?pool_size=60", nil)
		require.NoError(t, err)
		t.Cleanup(func() { _ = client.Close() })
		p.CheckFailover(t, s.(store.Sessions), client.(redis.UniversalClient), 50, fault)
	}
	testredis.RunTogether(t, map[string]func(*testing.T){
		"one address": func(t *testing.T) {
			p := testredis.BehindOneAddress(t)
			check(t, p, "redis://"+p.Addrs[0], p.Primary.Hang)
		},
		"Sentinel, whose own machine hangs too": func(t *testing.T) {
			p := testredis.UnderSentinels(t, "", "")
			// The client learns of the other sentinel from this one.
			check(t, p, "redis+sentinel://"+p.Addrs[1]+"/"+testredis.MasterName, func() { p.Primary.Hang(); p.Sentinels[1].Hang() })
			works(t, "redis+sentinel://"+strings.Join(p.Addrs, ",")+"/"+testredis.MasterName)
		},
		"Cluster": func(t *testing.T) {
			p := testredis.InCluster(t)
			url := "redis+cluster://" + strings.Join(p.Addrs, ",")
			check(t, p, url, p.Primary.Hang)
			works(t, url) // A node that starts now must get past the one that hangs.
		},
	})
}
