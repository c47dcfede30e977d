// Package restrictions tests what the manual promises about a session's
// restrictions, against clients that keep, withhold and mix their cookies. It
// uses only the public API.
package restrictions
