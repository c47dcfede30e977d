package keys

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

var (
	errNotRegular = errors.New("not a regular file; give the path of the key file itself")
	errEmpty      = errors.New("no key in the file; add one with `reseal keys rotate FILE`")
)

// openRegular never blocks, as opening a FIFO otherwise would.
func openRegular(path string, flag int) (*os.File, fs.FileInfo, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, nil, errNotRegular
	}
	f, err := os.OpenFile(path, flag|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errNotRegular
	}
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	return f, info, nil
}

// readFile reads at most one byte more than a key file may hold.
func readFile(path string) ([]byte, fs.FileInfo, error) {
	f, info, err := openRegular(path, os.O_RDONLY)
	if err != nil {
		return nil, nil, err
	}
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	return data, info, errors.Join(err, f.Close())
}

func readDocument(path string) (document, fs.FileInfo, error) {
	data, info, err := readFile(path)
	if err != nil {
		return document{}, nil, err
	}
	doc, err := parseDocument(data)
	return doc, info, err
}

// fileError names the file and, where the cause does not, the fix.
func fileError(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("keys: %s: %w; check the path, or create the file with `reseal keys init FILE`", path, err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("keys: %s: %w; run as the file's owner, or give this user access", path, err)
	}
	return fmt.Errorf("keys: %s: %w", path, err)
}

// lastEdit is the latest modification time of the file and of the symlinks that
// lead to it, since swapping a link is an edit too. Kubernetes swaps the link
// that stands for the file's directory.
func lastEdit(path string, info fs.FileInfo) time.Time {
	const maxLinks = 40
	latest := info.ModTime()
	for range maxLinks {
		dir := filepath.Dir(path)
		for _, p := range []string{path, dir} {
			if link, err := os.Lstat(p); err == nil && link.Mode()&fs.ModeSymlink != 0 && link.ModTime().After(latest) {
				latest = link.ModTime()
			}
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if resolved, err := filepath.EvalSymlinks(dir); err == nil && !filepath.IsAbs(target) {
			target = filepath.Join(resolved, target)
		}
		path = target
	}
	return latest
}
