// Package api is the JSON that the tests and the node exchange. Every build of
// the node gets it, so it uses only the first release's API.
package api

import (
	"time"

	"github.com/reseal-go/reseal"
)

// Prefix starts the path of every route, so that Cookie.Path can be set to it.
const Prefix = "/app"

// Start is the node's one argument.
type Start struct {
	Addr, KeyFile string
	BackEnd       string    // a URL for package shareurl, or "" for none
	Now           time.Time // the clock stands still until the route "clock" sets it
	Settings      Settings
}

// Settings are the parts of a [reseal.Config] that the tests vary.
type Settings struct {
	Cookie          reseal.Cookie
	Limit           reseal.Limit
	Remember        reseal.Remember
	Anonymous       reseal.Anonymous
	DisableRecovery bool

	// BindDevices makes the cookies Secure, and turns on device binding in the builds that have it.
	BindDevices bool

	// Indexed are the attributes that are tags, besides "token", in the builds that have tags.
	Indexed []string

	// Storage makes the back end the store. The other two are as in [reseal.Storage].
	Storage, WriteBehind bool
	Reread               time.Duration
}

// A Request has the arguments of any route.
type Request struct {
	Identity       reseal.Identity // for a login; its issuer and subject also for logouts and lists
	Authentication reseal.Authentication
	SessionIndexes []string
	Handle         string
	ByAlias        bool
	Task           Task

	Name      string // of an attribute or a note
	Values    []string
	Anonymous bool // use the anonymous session

	Time time.Time // for the clock, the date of a provider's logout, or how long a task is kept
}

// A Task is a call of Manager.Once.
type Task struct {
	Name     string
	Step     uint32
	Optional bool

	Result string // of the work, which fails without one
	Hold   bool   // the work waits for two calls of the route "pass-gate"
}

// The failures that are not a [reseal.Reason].
const (
	TooLarge        = "too_large"
	TooManySessions = "too_many_sessions"
	NotDone         = "not_done"
	WorkFailed      = "work_failed"
)

// An Answer is the result of any route.
type Answer struct {
	Failure  string    // a [reseal.Reason], one of the constants, or an error's text
	Session  Session   // the one that the route used
	Sessions []Session // of a list
	Values   []string  // flash messages, or a note

	Result string // of a task
	Worked bool   // whether this call did the task's work
}

// A Session is what a [reseal.Session] shows alike on every node.
type Session struct {
	Handle, Issuer, Subject, SubjectFormat, SessionIndex, AuthnContext string

	Level                       int
	Created, Expires, AuthnTime time.Time
	Anonymous, Remembered       bool
	Attributes                  map[string][]string
}
