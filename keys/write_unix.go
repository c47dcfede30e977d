//go:build unix

package keys

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// tryLock locks the key file itself, so that only those who can read it can hold
// up an edit. It returns neither file nor error if the caller should try again.
func tryLock(path string) (*os.File, error) {
	f, info, err := openRegular(path, os.O_RDWR) // NFS locks only files open for writing
	if errors.Is(err, fs.ErrPermission) {
		f, info, err = openRegular(path, os.O_RDONLY)
	}
	if err != nil {
		return nil, err
	}
	switch err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
	case errors.Is(err, unix.EWOULDBLOCK), errors.Is(err, unix.EINTR):
		return nil, f.Close()
	case err != nil:
		return nil, errors.Join(fmt.Errorf("cannot lock the file: %w", err), f.Close())
	}
	// The last holder may have renamed another file into place since we opened this one.
	if now, err := os.Stat(path); err != nil || !os.SameFile(info, now) {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func copyAccess(f *os.File, path string, like fs.FileInfo) error {
	owner, ok := like.Sys().(*syscall.Stat_t)
	if !ok {
		return errors.ErrUnsupported
	}
	if err := f.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
		return err
	}
	return copyACL(f, path)
}

func replaceFile(temp, path string) error { return os.Rename(temp, path) }

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err == nil {
		err = errors.Join(d.Sync(), d.Close())
	}
	if err != nil {
		return fmt.Errorf("the file was written, but may not survive a power cut: %w", err)
	}
	return nil
}
