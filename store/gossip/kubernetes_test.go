package gossip

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store/storetest"
)

// joinForms are the pods that Join names; with none, it names the Service.
var joinForms = map[string][]string{"the Service's name": nil, "a name for each pod": {"a", "b", "c", "d"}}

func eachJoinForm(t *testing.T, test func(t *testing.T, pods ...string)) {
	t.Parallel()
	for name, pods := range joinForms {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, pods...)
		})
	}
}

func TestAServiceThatHidesUnreadyPodsIsNamedInTheError(t *testing.T) {
	testproc.Slow(t)
	eachJoinForm(t, func(t *testing.T, names ...string) {
		ns := newNamespace(t, false, names...)
		pods := ns.run("a", "b")
		stayUnready(t, pods...)
		// The error is that of the last lookup, which a busy machine can make time out.
		eventually(t, "the error names the setting", func() bool {
			return strings.Contains(fmt.Sprint(pods[0].health()), "publishNotReadyAddresses")
		})

		ns.dns.change(func() { ns.dns.publishNotReady = true })
		inStep(t, pods...)
	})
}

func TestTheFirstPodIsReadyAndLogsEachAbsentNameOnce(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	ns, lines := newNamespace(t, true, "a", "b", "c"), &lineCount{text: "does not exist"}
	ns.config.Logger = slog.New(slog.NewTextHandler(lines, nil))
	a := ns.runReady("a")[0]
	ended := a.loggedOut(t)
	before := ns.dns.queriesOf("b")
	eventually(t, "more rounds", func() bool { return ns.dns.queriesOf("b") > before+6 && lines.Load() >= 2 })
	assert.EqualValues(t, 2, lines.Load())

	ns.config.Logger = nil
	ns.run("b")[0].judges(t, ended)
}

func TestTheLastPodServesAfterOthersWereKilledOrLeft(t *testing.T) {
	testproc.Slow(t)
	eachJoinForm(t, func(t *testing.T, names ...string) {
		ns := newNamespace(t, true, names...)
		pods := ns.runReady("a", "b", "c")
		a, killed, left := pods[0], pods[1], pods[2]
		a.sees(t, pods...)
		left.sees(t, pods...)
		ended := killed.loggedOut(t)
		ns.crash(killed)
		ns.unlist(killed)
		replacement := ns.runReady("b")[0]
		a.sees(t, replacement)
		ns.stop(replacement)
		ns.stop(left)

		eventually(t, "only this pod is known", func() bool {
			a.mu.Lock()
			defer a.mu.Unlock()
			return len(a.peers) == 0 && !a.inDNS(left.addr) && !a.inDNS(replacement.addr) && a.missing() == nil
		})
		a.judges(t, ended, a.loggedOut(t))
	})
}

func TestOneOfTwoPodsIsReplacedThoughTheServiceHidesUnreadyPods(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	ns := newNamespace(t, true)
	pods := ns.runReady("a", "b")
	pods[0].sees(t, pods...)
	ended := pods[0].loggedOut(t)
	ns.dns.change(func() {
		ns.dns.publishNotReady = false
		ns.dns.endpoints["a"] = endpoint{pods[0].addr.Addr(), func() bool { return true }} // within its MaxStaleness
	})
	ns.crash(pods[1])
	ns.unlist(pods[1])
	eventually(t, "forgotten", func() bool { return !pods[0].knows(pods[1]) })
	pods[0].judges(t, ended)
	ns.run("c")[0].judges(t, ended)
}

func TestASilentPeerIsMissedUnlessDNSHasDroppedIt(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	for name, tt := range map[string]struct {
		names  []string
		byIP   bool
		change func(ns *namespace, a, b *pod)
	}{
		"it is still in DNS":     {change: func(*namespace, *pod, *pod) {}},
		"Join has its address":   {byIP: true, change: func(ns *namespace, _, b *pod) { ns.unlist(b) }},
		"no name ever led to it": {names: []string{"a"}, change: func(*namespace, *pod, *pod) {}},
		"DNS fails":              {change: func(ns *namespace, _, _ *pod) { ns.dns.fail(serverFailure) }},
		"its name fails":         {names: []string{"a", "b"}, change: func(ns *namespace, _, _ *pod) { ns.dns.fail(serverFailure, "b") }},
		"DNS lists no pod":       {change: func(ns *namespace, _, _ *pod) { ns.dns.change(func() { clear(ns.dns.endpoints) }) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ns := newNamespace(t, true, tt.names...)
			if tt.byIP {
				ns.config.Join = append(ns.config.Join, fmt.Sprint("127.0.0.3:", ns.port))
			}
			pods := ns.runReady("a", "b")
			a, b := pods[0], pods[1]
			meshed(t, a.node, b.node)
			tt.change(ns, a, b)
			ns.setOffline(true, b.node)
			eventually(t, "long silent", func() bool {
				a.forgetSilent()
				a.mu.Lock()
				defer a.mu.Unlock()
				p := a.peers[b.addr]
				return p == nil || !a.members[p.addr] && time.Since(p.contact) > forgetOther+joinInterval
			})
			require.Never(t, func() bool { return a.health() == nil }, 2*tick, tick/5)
			assert.ErrorIs(t, a.health(), reseal.ErrUnavailable)

			ns.setOffline(false, b.node)
			inStep(t, a, b)
		})
	}
}

func TestALonePodServesWhileDNSFails(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	for name, fault := range map[string]dnsFault{"SERVFAIL": serverFailure, "silence": silence} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ns, failures := newNamespace(t, true, "a", "b"), &lineCount{text: "cannot resolve"}
			ns.config.Logger = slog.New(slog.NewTextHandler(failures, nil))
			a := ns.runReady("a")[0]
			ns.dns.fail(fault)
			eventually(t, "the failure is logged", func() bool { return failures.Load() > 0 })
			time.Sleep(tick)
			a.judges(t, a.loggedOut(t))
		})
	}
}

func TestSilentNamesHoldUpNoOther(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	var silent []string // in turn, they would outlast the start's deadline
	for i := range 2 * loadTimeout / dialTimeout {
		silent = append(silent, fmt.Sprint("silent", int(i)))
	}
	ns := newNamespace(t, true, append(slices.Clone(silent), "a", "b")...)
	ended := ns.runReady("a")[0].loggedOut(t)
	ns.dns.fail(silence, silent...)
	ns.run("b")[0].judges(t, ended)

	ns.dns.fail(silence)
	assert.ErrorIs(t, ns.run("c")[0].health(), reseal.ErrNeverInStep)
}

func TestNewPodsThatFindOnlyEachOtherAreNotReady(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	failing := func(fault dnsFault) func(*namespace, []*pod, bool) {
		return func(ns *namespace, _ []*pod, on bool) {
			ns.dns.fail(map[bool]dnsFault{true: fault}[on], "a", "b")
		}
	}
	for name, setFault := range map[string]func(ns *namespace, old []*pod, on bool){
		"SERVFAIL":                 failing(serverFailure),
		"silent DNS":               failing(silence),
		"the old pods are cut off": func(ns *namespace, old []*pod, on bool) { ns.setOffline(on, old[0].node, old[1].node) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ns := newNamespace(t, true, "a", "b")
			old := ns.runReady("a", "b") // they do not look for the new pods
			ended := old[0].loggedOut(t)
			setFault(ns, old, true)
			ns.config.Join = append(ns.config.Join, fmt.Sprintf("c.%s:%d", service, ns.port), fmt.Sprintf("d.%s:%d", service, ns.port))
			fresh := ns.run("c", "d")
			eventually(t, "they have met", func() bool { return fresh[0].knows(fresh[1]) })

			// Nor does a command count that reaches all of its own Join list.
			command := ns.start(joining(fresh[0].node))
			records := storetest.Records(1)
			require.NoError(t, command.logout(t.Context(), records...))
			stayUnready(t, fresh...)
			assert.Zero(t, command.Syncs())
			require.NoError(t, command.Close())

			setFault(ns, old, false)
			for _, p := range fresh {
				p.judges(t, ended)
			}
			ns.start(joining(old[0].node)).Wait(t, records...)
		})
	}
}

func TestAColdStartConverges(t *testing.T) {
	t.Parallel()
	t.Run("once DNS works", func(t *testing.T) {
		t.Parallel()
		ns := newNamespace(t, true)
		ns.dns.fail(serverFailure)
		pods := ns.run("a", "b", "c")
		assert.False(t, pods[0].ready())
		ns.dns.fail(noFault)
		inStep(t, pods...)
	})
	t.Run("beside a pod that does not listen", func(t *testing.T) {
		t.Parallel()
		ns := newNamespace(t, true)
		ns.schedule("crashing")
		ns.runReady("a", "b")
	})
	t.Run("once the last old pod is deleted", func(t *testing.T) {
		testproc.Slow(t)
		t.Parallel()
		ns := newNamespace(t, true)
		old := ns.runReady("a")[0]
		ns.crash(old)
		pods := ns.run("b", "c")
		assert.False(t, pods[0].ready())
		ns.unlist(old)
		inStep(t, pods...)
	})
}

func TestNodesThatWereNeverInStepShareTheirRecords(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(1)
	mute, _ := reserve(t)
	first := c.start(Config{Join: []string{mute}})
	first.Add(records)
	second := c.start(Config{Join: []string{mute, first.Addr()}})
	second.Wait(t, records...)
	assert.Zero(t, first.Syncs()+second.Syncs())
}

func TestPodsWithANewKeyWaitForTheOldOnes(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	ns, next, lines := newNamespace(t, true), keys.Generate("2"), &lineCount{text: "cannot join a node"}
	old := ns.runReady("a", "b")
	records := storetest.Records(1)
	command := ns.start(joining(old[0].node))
	require.NoError(t, command.logout(t.Context(), records...))
	require.NoError(t, command.Close())

	ns.config.Keys, ns.config.Logger = newRing(t, next), slog.New(slog.NewTextHandler(lines, nil))
	fresh := ns.run("c", "d")
	stayUnready(t, fresh...)
	eventually(t, "the error names the keys", func() bool { return errors.Is(fresh[0].health(), errOtherKeys) })
	assert.Positive(t, lines.Load())
	inStep(t, old...)

	for _, p := range old {
		require.NoError(t, p.config.Keys.Replace([]*keys.Key{next}))
	}
	inStep(t, fresh...)
	for _, p := range old {
		ns.stop(p)
	}
	ns.start(Config{Keys: ns.config.Keys, Join: []string{fresh[0].Addr()}}).Wait(t, records...)
}

func TestARollingUpdateKeepsLogoutsThoughDNSFails(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	ns := newNamespace(t, true)
	pods := ns.runReady("old0", "old1", "old2")
	live := pods[0].login()
	var ended []*http.Request
	for i := range pods {
		ended = append(ended, pods[i].loggedOut(t))
		if i == 1 {
			ns.dns.fail(serverFailure)
		}
		surge := ns.run(fmt.Sprint("new", i))[0]
		if i == 1 {
			stayUnready(t, surge) // which halts the rollout
			for _, p := range pods {
				p.judges(t)
			}
			ns.dns.fail(noFault)
		}
		eventually(t, "ready", surge.ready)
		surge.judges(t, ended...)
		if i == 2 {
			ns.crash(pods[i]) // its grace period ran out
			ns.unlist(pods[i])
		} else {
			ns.stop(pods[i])
		}
		pods[i] = surge
	}
	for _, p := range pods {
		p.judges(t, ended...)
		eventually(t, "the first session is served", func() bool { return p.refusal(live) == "" })
	}
}

func TestAFailureOfDNSIsNotTakenForAnAbsentName(t *testing.T) {
	t.Parallel()
	dns := newDNSServer(t, true)
	for _, fault := range []dnsFault{serverFailure, serverFailureOfIPv4, refusalOfIPv4} {
		dns.fail(fault)
		for range 10 { // the answers for the two families come in either order
			_, err := resolve(t.Context(), dns.newResolver(), service, true)
			require.Error(t, err)
			require.False(t, noSuchName(err), "fault %d", fault)
		}
	}
}

func TestSeedsAreBounded(t *testing.T) {
	s := &Store{join: newJoinEntries([]string{"a:1", "b:1"})}
	ips := []netip.Addr{netip.MustParseAddr("127.1.0.0")}
	for len(ips) < 2*maxPeers {
		ips = append(ips, ips[len(ips)-1].Next())
	}
	for _, e := range s.join {
		s.renewSeeds(e, ips, nil)
		s.renewSeeds(e, nil, errors.New("DNS fails"))
	}
	assert.Len(t, s.join[0].seeds, maxPeers)
	assert.Len(t, s.join[1].seeds, 1)
}
