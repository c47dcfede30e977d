package released

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
	"github.com/reseal-go/reseal/internal/test/testproc"
)

var suites = map[string]suite{
	"defaults": {
		settings: api.Settings{Remember: reseal.Remember{Lifetime: 30 * 24 * time.Hour}},
		anyBuilds: map[string]scenario{
			"identity": identity, "writes": writes, "flashes and notes": flashesAndNotes, "chunks": chunks,
			"activity": activity, "anonymous": anonymous, "renewal": renewal, "step-up": stepUp, "lock": lock,
			"logout": logout, "replacing login": replacingLogin, "logout by handle": logoutByHandle,
			"logout of subject": logoutOfSubject, "logout of index": logoutOfIndex, "logout of others": logoutOfOthers,
			"logout of all": logoutOfAll, "list": listOfServed,
		},
		laterOnA: map[string]scenario{
			"provider names subject": providerNamesSubject, "provider names index": providerNamesIndex,
			"provider names both": providerNamesBoth, "unindexed login after provider": unindexedLoginAfterProvider,
		},
		laterOnBoth: map[string]scenario{
			"task's steps": tasksSteps, "running task": runningTask, "failed task": failedTask, "racing tasks": racingTasks,
		},
	},
	"cookie path": {
		settings: api.Settings{Cookie: reseal.Cookie{Path: api.Prefix}},
		anyBuilds: map[string]scenario{
			"writes": writes, "chunks": chunks, "activity": activity, "anonymous": anonymous,
			"renewal": renewal, "lock": lock, "logout": logout, "replacing login": replacingLogin,
		},
		laterOnA: map[string]scenario{"scope note": scopeNoteSurvives},
	},
	"devices": {
		settings:    api.Settings{BindDevices: true},
		laterOnA:    map[string]scenario{"unbound": unboundSession},
		laterOnBoth: map[string]scenario{"binding": bindingHolds, "refresh": proofIsRefreshed},
		firstOnB:    map[string]scenario{"bound": boundSession, "bound after caching": boundAfterCaching, "record": bindingsRecord},
	},
	"stored devices": {
		needDatabase: true, settings: api.Settings{BindDevices: true, Storage: true},
		laterOnA:    map[string]scenario{"unbound": unboundSession},
		laterOnBoth: map[string]scenario{"binding": bindingHolds, "refresh": proofIsRefreshed},
		firstOnB:    map[string]scenario{"bound": boundSession, "bound after caching": boundAfterCaching},
	},
	"tags": {
		settings: api.Settings{Indexed: []string{"team"}},
		laterOnBoth: map[string]scenario{
			"logout by attribute": logoutByAttribute, "former value": logoutByFormerValue,
			"unpersisted value": logoutByUnpersistedValue, "alias": logoutByAlias,
		},
	},
	"limit": {
		settings:  api.Settings{Limit: reseal.Limit{Sessions: 2}},
		anyBuilds: map[string]scenario{"refuses": limitRefuses},
	},
	"limit ends oldest": {
		settings:  api.Settings{Limit: reseal.Limit{Sessions: 2, EndOldest: true}},
		anyBuilds: map[string]scenario{"displaces": limitDisplaces},
	},
	"listing rows": {
		needDatabase: true, settings: api.Settings{Limit: reseal.Limit{Sessions: 2}},
		anyBuilds:   map[string]scenario{"list": listOfUnseen, "limit": limitCountsUnseen},
		laterOnBoth: map[string]scenario{"list by attribute": listByAttribute},
	},
	"storage": {
		needDatabase: true, settings: api.Settings{Storage: true, Anonymous: reseal.Anonymous{Stored: true}},
		anyBuilds: map[string]scenario{
			"unpersisted": unpersisted, "spilled": spilled, "ID alone": idAlone, "anonymous": storedAnonymous,
			"writes": writes, "renewal": renewal, "step-up": stepUp, "lock": lock, "logout": logout,
			"logout of subject": logoutOfSubject, "list": listOfUnseen,
		},
		laterOnBoth: map[string]scenario{
			"list by attribute": listByAttribute, "logout by attribute": logoutByUnpersistedValue, "task's steps": tasksSteps,
		},
	},
	"no recovery": {
		needDatabase: true, settings: api.Settings{Storage: true, DisableRecovery: true},
		anyBuilds: map[string]scenario{
			"unpersisted": unpersisted, "ID alone": idAlone, "writes": writes, "flashes and notes": flashesAndNotes,
			"activity": storedActivity, "renewal": renewal, "step-up": stepUp, "lock": lock, "logout": logout,
			"logout of others": logoutOfOthers, "list": listOfUnseen,
		},
	},
	"write behind": {
		needDatabase: true, settings: api.Settings{Storage: true, WriteBehind: true, Reread: reseal.Always},
		anyBuilds: map[string]scenario{"queued rows": queuedRows, "writes": writes, "logout": logout},
	},
}

// mergeSuites have no back end but the store, so that only cookies and rows carry a change.
var mergeSuites = map[string]suite{
	"cookies":      mergeSuite(api.Settings{}),
	"storage":      mergeSuite(api.Settings{Storage: true}),
	"write behind": mergeSuite(api.Settings{Storage: true, WriteBehind: true, Reread: reseal.Always}),
}

func mergeSuite(settings api.Settings) suite {
	s := suite{
		settings:  settings,
		anyBuilds: map[string]scenario{"alternating writes": alternatingWrites, "repeated locks": repeatedLocks},
		laterOnA: map[string]scenario{
			"patch undoes nothing": patchUndoesNothing, "patch of a fast clock": patchOfFastClock, "merged writes": mergedWritesReachB,
		},
		laterOnBoth: map[string]scenario{
			"parallel writes": parallelWrites, "one field twice": oneFieldTwice, "parallel flashes": parallelFlashes,
			"write beside renewal": writeBesideRenewal, "late response after lock": lateResponseAfterLock,
		},
		firstOnB: map[string]scenario{"login after logout": loginAfterReleasedLogout},
	}
	if !settings.Storage || settings.WriteBehind { // Otherwise there is no spare.
		s.laterOnA["spare undoes nothing"] = spareUndoesNothing
		s.laterOnBoth["spare stands in"] = spareStandsIn
	}
	if settings.Storage {
		s.laterOnBoth["parallel rows"] = parallelRows
	}
	return s
}

func TestRule28WhileMerging(t *testing.T) {
	besideEach(t, releases(t), func(t *testing.T, old build) {
		for name, s := range mergeSuites {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				backEnd := noBackEnd
				if s.settings.Storage {
					backEnd = sqlite
				}
				s.run(t, newCluster(t, backEnd), old)
			})
		}
	})
}

// The only peer of the last node is of the first release, since the first has stopped.
func TestRule28RelaysABindingsRecord(t *testing.T) {
	t.Parallel()
	testproc.Slow(t)
	c, settings := newCluster(t, gossipViaFirst), api.Settings{BindDevices: true}
	old := c.start(t, firstRelease, settings)
	var earlier *browser
	require.True(t, t.Run("binding", func(t *testing.T) {
		current := c.start(t, today, settings)
		user := login(t, current, c.newUser())
		earlier = user.copy()
		user.bind(current, user.header)
		c.awaitRecords(t, current, old)
	}))
	c.advance(t, time.Minute)
	earlier.t = t
	earlier.awaitRefused("device", c.start(t, today, settings))
}

func TestRule28OverGossip(t *testing.T) { runSuites(t, false, gossipViaFirst) }

func TestRule28OverRedis(t *testing.T) { runSuites(t, true, redis) }

func TestRule28OverSQLite(t *testing.T) { runSuites(t, true, sqlite) }

func TestRule28OverPostgres(t *testing.T) { runSuites(t, true, postgres(t)) }

// runSuites gives each suite a cluster of its own, for each release.
func runSuites(t *testing.T, isDatabase bool, backEnd backEnd) {
	besideEach(t, releases(t), func(t *testing.T, old build) {
		for name, s := range suites {
			if s.needDatabase && !isDatabase || len(s.scenarios(today, old)) == 0 {
				continue
			}
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				s.run(t, newCluster(t, backEnd), old)
			})
		}
		for first, second := range map[build]build{old: today, today: old} {
			t.Run(second.String()+" joins", func(t *testing.T) {
				t.Parallel()
				joiningNodeLoadsRecords(t, newCluster(t, backEnd), first, second)
			})
		}
	})
}
