// Package simulation tests a cluster against what its users expect. It has only tests,
// and they use only the public API. There are two worlds, each with fixed seeds. A
// failure prints the steps that led to it, cut down to those that matter.
//
// With RESEAL_ALL_TESTS=1 the tests run at full size: 150 scenarios of about 300 steps,
// and 80,000 steps of races. Without it they run half of that. Flags override either
// size. A run of at least the full size also fails if it hardly reaches some case.
//
// # The rules
//
// TestClusterFollowsTheDocumentedRules predicts the answer to every request. A
// scenario is some settings and a list of steps, which rapid draws and shrinks.
// Nodes have skewed clocks, small caches and key files of their own. They restart,
// and get revocation records late, in any order or never. Browsers move between
// addresses, some of their requests are passive, and requests and responses overtake each
// other. One more client keeps every cookie that it sees, patches and spares included, and
// replays them in any combination. A thief copies a browser, and races it for the second
// address family. Each handler runs to its end, and browsers drop the backup cookies.
//
// In two scenarios of five the nodes bind devices, and two browsers of three can. They
// register at once, late or never, and refresh on any nodes. Thieves copy a browser's
// cookies at any time, and present some or all of them whatever their Max-Age. A rival
// takes the offer too, and brings its own key. Roaming and Deadline are off.
//
// The model is written from the manual. It never opens a cookie: it remembers what
// happened when each was set. Of each request it says that a node must accept it,
// must refuse it or, where the manual leaves that open, may do either. An accepted
// request must get its own subject and all that its cookies and the node know. A
// refused one must get a cause that applies, and no cookie. A node knows a restriction
// once it has accepted cookies that show it, but keeps the address or device that it knows
// until a back end brings the record of another.
//
// For a million steps, with the tally of verdicts (-rapid.seed 0 is a random seed):
//
//	go test ./internal/test/simulation -v -timeout 0 -run Follows -rapid.checks 3400
//
// # The races
//
// TestNoRaceBreaksAPromise, in the files race_*, has Storage, write-behind, Limit,
// policies, channels, a bridge and anonymous sessions. A handler pauses after it is
// admitted, between its calls, at each call to the store and before its response.
// Other requests, the write queues, records and responses go on meanwhile, in any
// order, and any request may be cancelled. Handlers add and read flashes, and the store
// fails for some requests. One client replays any mix of a session's cookies, and a thief
// tries to log out with them from another address. race_promises_test.go says what must
// hold, and race_kept_test.go what must hold against those two.
//
// For ten million steps (-races.seed picks other races, or repeats one):
//
//	go test ./internal/test/simulation -v -timeout 0 -run NoRace -races.steps 10000000
//
// In a race no node crashes, sessions fit their cookies, and a response is less than a
// minute late. A call to the store that fails has no effect, and none fails for a login, a
// lock, a logout or a queue. Two requests on one node interleave between their calls to
// Reseal, but not within them. Neither world has pauses or indexed attributes.
//
// # Replays
//
// A seed takes the same course in every run, with any number of processors and under
// the race detector. TestScenarioPlaysAlikeEveryTime and TestASeedReplaysItsRace check
// that. The worlds seed crypto/rand, and a race lets one goroutine act at a time. In
// return, a node must:
//
//   - draw from crypto/rand all chance that affects what it does;
//   - let no order of a map, and no select among ready channels, affect that;
//   - begin background work by reading Config.Now or calling a back end, which is where
//     a race holds it up.
package simulation
