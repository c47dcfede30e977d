package keys

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const (
	lockTimeout = 30 * time.Second
	lockRetry   = 10 * time.Millisecond
)

// createFile makes path appear whole, or fails if it exists.
func createFile(path string, data []byte) error {
	if _, err := os.Lstat(path); err == nil {
		return fs.ErrExist
	}
	temp, err := writeTemp(path, data, nil)
	if err != nil {
		return err
	}
	// Unlike a rename, a link never replaces a file that has appeared meanwhile.
	if err := errors.Join(os.Link(temp, path), os.Remove(temp)); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

// rewriteFile replaces the file that path leads to, under a lock, with what rewrite makes of it.
func rewriteFile(path string, rewrite func(old []byte) ([]byte, error)) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	held, err := lock(path)
	if err != nil {
		return err
	}
	defer func() { _ = held.Close() }() // nothing was written through it

	old, info, err := readFile(path)
	if err != nil {
		return err
	}
	data, err := rewrite(old)
	if err != nil {
		return err
	}
	temp, err := writeTemp(path, data, info)
	if err != nil {
		return err
	}
	if err = checkUnchanged(path, old); err == nil {
		err = replaceFile(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return syncDir(filepath.Dir(path))
}

// checkUnchanged narrows the race with editors and scripts, which take no lock.
func checkUnchanged(path string, old []byte) error {
	now, _, err := readFile(path)
	if err == nil && !bytes.Equal(now, old) {
		return errors.New("another program changed the file during the edit; try again")
	}
	return err
}

// lock returns a file whose closing, or the end of the process, releases the lock.
func lock(path string) (*os.File, error) {
	for deadline := time.Now().Add(lockTimeout); time.Now().Before(deadline); time.Sleep(lockRetry) {
		if held, err := tryLock(path); held != nil || err != nil {
			return held, err
		}
	}
	return nil, fmt.Errorf("another edit has held the file's lock for %v; end that process and try again", lockTimeout)
}

// writeTemp writes data durably beside path, with the access that like gives, or else mode 0600.
func writeTemp(path string, data []byte, like fs.FileInfo) (name string, err error) {
	f, err := os.CreateTemp(filepath.Dir(path), ".reseal-*")
	if err != nil {
		return "", err
	}
	defer func() {
		if err = errors.Join(err, f.Close()); err != nil {
			err = errors.Join(err, os.Remove(f.Name()))
		}
	}()
	mode := fs.FileMode(0o600)
	if like != nil {
		mode = like.Mode().Perm()
		if err := copyAccess(f, path, like); err != nil {
			return "", fmt.Errorf("cannot keep the file's owner, group and access list: %w", err)
		}
	}
	if err := f.Chmod(mode); err != nil {
		return "", err
	}
	if _, err := f.Write(data); err != nil {
		return "", err
	}
	return f.Name(), f.Sync()
}
