// Package interop is the module for tests that need a web framework, a browser
// driver or another provider's code. Whatever the main module requires, it
// forces on every application, so these stay out of its go.mod.
//
// Run them from the repository's root:
//
//	RESEAL_ALL_TESTS=1 go test -C interop -count=1 ./...
//
// Some build and start the example programs, whose source Go's test cache does
// not watch: hence -count=1.
package interop
