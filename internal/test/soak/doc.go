// Package soak loads three node processes on loopback, while it kills them and
// rotates their keys, and checks every answer. It has only tests, which need
// Linux. They run a small size; for 100,000 sessions, and each node's memory:
//
//	RESEAL_ALL_TESTS=1 go test -v -timeout 1h ./internal/test/soak -full
package soak
