package demo

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testsql"
)

// traffic logs in on one node and out on the next, until it is stopped.
type traffic struct {
	stop func()

	mu           sync.Mutex
	acknowledged []string // the cookies of logouts that were answered as shared
}

func (f *fleet) startTraffic() *traffic {
	const clients, maxRounds = 3, 10_000
	ctx, cancel := context.WithCancel(f.t.Context())
	var running sync.WaitGroup
	tr := &traffic{stop: func() { cancel(); running.Wait() }}
	f.t.Cleanup(tr.stop)
	for client := range clients {
		running.Go(func() {
			for round := 0; round < maxRounds && ctx.Err() == nil; round++ {
				time.Sleep(30 * time.Millisecond)
				login := f.call((client+round)%fleetSize, http.MethodPost, "/login", "", fmt.Sprintf("user=user%d-%d", client, round))
				if login.status != http.StatusOK {
					continue
				}
				path := []string{"/logout", "/logout-everywhere"}[round%2]
				if r := f.post((client+round+1)%fleetSize, path, login.cookies); r.status == http.StatusOK && *r.Shared {
					tr.mu.Lock()
					tr.acknowledged = append(tr.acknowledged, login.cookies)
					tr.mu.Unlock()
				}
			}
		})
	}
	return tr
}

func (tr *traffic) soFar() []string {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return slices.Clone(tr.acknowledged)
}

func (tr *traffic) awaitMore(t *testing.T) {
	t.Helper()
	want := len(tr.soFar()) + 10
	await(t, "more logouts are acknowledged", func() bool { return len(tr.soFar()) >= want })
}

func TestLogoutHoldsOnFiveNodes(t *testing.T) {
	testproc.Slow(t)
	for _, b := range backEnds {
		t.Run(b.name, func(t *testing.T) {
			urls, server := b.start(t)
			f := startFleet(t, urls, flagged())
			bystander := f.login(0, "bystander")

			one, other, third := f.login(0, "user1"), f.login(1, "user1"), f.login(2, "user1")
			f.logout(3, "/logout", one)
			f.awaitRevoked(one)
			f.requireAccepted(other)
			f.logout(4, "/logout-everywhere", other)
			f.awaitRevoked(other, third)

			tr := f.startTraffic()
			for _, victim := range []int{0, 3} {
				tr.awaitMore(t)
				f.nodes[victim].Kill()
				tr.awaitMore(t)
				missed := tr.soFar()
				if b.name == onGossip.name {
					// The victim loads from any one peer, which need not be one that acknowledged.
					f.awaitRevokedExcept(victim, missed...)
				}
				f.nodes[victim].Restart()
				f.requireRevoked(victim, missed...)
			}
			ended := []string{one, other, third}
			if server != nil {
				ended = append(ended, f.sitOutOutage(server, bystander))
			}
			tr.awaitMore(t)
			if b.name != onGossip.name {
				f.crash(server)
				f.awaitHealth("ok")
				tr.awaitMore(t)
			}
			tr.stop()
			f.awaitRevoked(append(tr.soFar(), ended...)...)
			f.requireAccepted(bystander)
			for _, p := range f.nodes {
				assert.NotContains(t, p.Output(), testsql.Password)
			}
			t.Logf("%d acknowledged logouts", len(tr.soFar()))
		})
	}
}

// sitOutOutage kills the server, logs out meanwhile, and restarts it. It returns
// the cookies of that logout.
func (f *fleet) sitOutOutage(s server, bystander string) string {
	cookies := f.login(0, "user2")
	s.Kill()
	f.awaitHealth("degraded")
	f.requireAccepted(bystander)
	for attempt := range 2 {
		r := f.post(1, "/logout", cookies)
		require.Equal(f.t, http.StatusAccepted, r.status, "attempt %d", attempt+1)
		assert.Equal(f.t, new(false), r.Shared)
		assert.Contains(f.t, r.Error, "will be shared later")
	}
	f.requireRevoked(1, cookies)
	assert.Equal(f.t, http.StatusOK, f.whoami(2, cookies).status)
	s.Restart()
	f.awaitRevoked(cookies)
	f.awaitHealth("ok")
	return cookies
}

func TestGossipWithSQLiteSurvivesACrashOfAllNodes(t *testing.T) {
	testproc.Slow(t)
	urls, _ := onGossip.start(t)
	f := startFleet(t, urls, func() []string { return []string{"-share", newSQLite(t)} })
	bystander := f.login(0, "bystander")
	tr := f.startTraffic()
	for range 3 {
		tr.awaitMore(t)
	}
	f.crash(nil)
	f.awaitHealth("ok")
	tr.stop()
	f.awaitRevoked(tr.soFar()...)
	f.requireAccepted(bystander)
}

func TestGossipAloneForgetsInACrashOfAllNodes(t *testing.T) {
	testproc.Slow(t)
	urls, _ := onGossip.start(t)
	f := startFleet(t, urls, flagged())
	cookies := f.login(0, "user1")
	f.logout(1, "/logout", cookies)
	f.awaitRevoked(cookies)
	f.crash(nil)
	f.requireAccepted(cookies)
}

func TestLoneGossipNodeSaysThatItCannotShare(t *testing.T) {
	testproc.Slow(t)
	urls, _ := onGossip.start(t)
	f := startFleet(t, urls[:2], flagged())
	cookies := f.login(0, "user1")
	f.nodes[1].Kill()
	assert.Equal(t, http.StatusAccepted, f.post(0, "/logout", cookies).status)
	f.nodes[1].Restart()
	f.awaitRevoked(cookies)
}

func TestStrictNodeRefusesSessionsDuringAnOutage(t *testing.T) {
	urls, server := onRedis.start(t)
	f := startFleet(t, urls[:1], flagged("-max-staleness", "3s"))
	var cookies string
	await(t, "a login works", func() bool { // A stalled machine can make the node stale.
		cookies = f.call(0, http.MethodPost, "/login", "", "user=user1").cookies
		return cookies != ""
	})
	server.Kill()
	f.awaitHealth("unavailable")
	assert.Equal(t, http.StatusServiceUnavailable, f.health(0).status)
	r := f.whoami(0, cookies)
	assert.Equal(t, http.StatusServiceUnavailable, r.status)
	assert.Equal(t, "unavailable", r.Reason)
	server.Restart()
	await(t, "the session works again", func() bool { return f.whoami(0, cookies).status == http.StatusOK })
}

func TestStoredSessionsNeedOnlyTheIDCookie(t *testing.T) {
	for flag, status := range map[string]int{"-store-sessions": http.StatusOK, "-store-sessions=false": http.StatusUnauthorized} {
		f := startFleet(t, forAll(newSQLite(t))[:2], flagged(flag))
		cookies := strings.Split(f.call(0, http.MethodPost, "/login", "", "user=user1").cookies, "; ")
		id := slices.IndexFunc(cookies, func(c string) bool { return strings.HasPrefix(c, "reseal=") })
		require.GreaterOrEqual(t, id, 0)
		assert.Equal(t, status, f.whoami(1, cookies[id]).status, flag)
	}
}

func TestStartUpErrorsHoldNoPassword(t *testing.T) {
	const secret = "zq7"
	fill := strings.NewReplacer("PW", secret, "ADDR", testproc.FreeAddr(t)).Replace
	keyFile := newKeyFile(t)
	for args, want := range map[string]string{
		"-share redis://:PW%2FPW@ADDR":               "connection refused",
		"-share rediss://:PW@ADDR":                   "connection refused",
		"-share postgres://u:PW%40PW@ADDR,ADDR/db":   "connection refused",
		"-share postgres://u@ADDR/db?password=PW":    "connection refused",
		"-share mysql://u:PW@ADDR/db":                "connection refused",
		"-share mysql://u:PW/PW@ADDR/db":             "percent-encode",
		"-share redis://:PW%@ADDR":                   "percent-encode",
		"-share gossip://u:PW@ADDR":                  "no user or password",
		"-share sqlite:absent/PW":                    "folder does not exist",
		"-share u:PW@tcp(ADDR)/db":                   "names no back end",
		"-share redis://:PW PW@ADDR":                 "argument 7 belongs to no flag",
		"-share redis://:PW -PW@ADDR":                "malformed",
		"-store-sessions redis://:PW@ADDR":           "belongs to no flag",
		"-store-sessions=redis://:PW@ADDR":           "bad value",
		"-max-staleness redis://:PW@ADDR":            "bad value",
		"-shar=redis://:PW@ADDR":                     "not defined: -shar",
		"-share:redis://:PW@ADDR":                    "malformed",
		"---share=redis://:PW@ADDR":                  "malformed",
		"-keys -share=redis://:PW@ADDR":              "-keys takes no URL",
		"-node redis://:PW@ADDR":                     "-node takes no URL",
		"-trusted-proxies postgres://u@ADDR?pass=PW": "-trusted-proxies takes no URL",
	} {
		p := testproc.Start(t, testproc.Command{
			Path: testproc.Build(t, program), Args: append([]string{"-node", "127.0.0.1:0", "-keys", keyFile}, strings.Fields(fill(args))...),
		})
		assert.Positive(t, p.Wait(), args)
		assert.Contains(t, p.Output(), want, args)
		assert.NotContains(t, p.Output(), secret, args)
		assert.Regexp(t, `^example: .*\n(Run it with -h for help.\n)?$`, p.Output(), "no driver logs a line of its own")
	}
}
