package keys

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

const aclAttribute = "system.posix_acl_access"

// copyACL gives f the access list of path, or none. Under a list, the mode's
// group bits are its mask, so the mode alone would shut out the users that it
// names and let in the file's group. A list that f inherited from its directory
// would let in others again.
func copyACL(f *os.File, path string) error {
	absent := func(err error) bool { return errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP) }
	list := make([]byte, 64<<10) // the most that Linux allows
	n, err := unix.Getxattr(path, aclAttribute, list)
	if err == nil {
		return unix.Fsetxattr(int(f.Fd()), aclAttribute, list[:n], 0)
	}
	if absent(err) {
		err = unix.Fremovexattr(int(f.Fd()), aclAttribute)
	}
	if absent(err) {
		return nil
	}
	return err
}
