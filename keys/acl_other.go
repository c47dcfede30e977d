//go:build unix && !linux

package keys

import "os"

// copyACL keeps no access list: each of these systems has its own kind.
func copyACL(*os.File, string) error { return nil }
