// Package textfile reads the small files that people edit, as they save them.
package textfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxSize bounds a file.
const MaxSize = 1 << 20

// ReadAll reads up to [MaxSize] bytes.
func ReadAll(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if len(data) > MaxSize {
		return nil, errors.New("it is larger than 1 MiB")
	}
	return data, WithoutPath(err)
}

// Read also reads a pipe, so that a secret need not touch the disk.
func Read(path string) (data []byte, err error) {
	f, err := os.Open(path)
	if err == nil {
		defer func() { _ = f.Close() }()
		data, err = ReadAll(f)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the file: %w; check the path and this user's access", WithoutPath(err))
	}
	return data, nil
}

// WithoutPath is for a path that may name no file: it could be a misplaced secret.
func WithoutPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}

// Plain undoes what editors, mail and chat programs do to ASCII text.
// Dropping NULs reads UTF-16 that has no byte-order mark.
func Plain(data []byte) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(encoding.Nop.NewDecoder()), data) // neither decoder fails
	return lookalikes.Replace(strings.ReplaceAll(string(text), "\x00", ""))
}

var lookalikes = strings.NewReplacer(
	"\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\x1a", "",
	"\u00a0", " ", "‘", "'", "’", "'", "“", `"`, "”", `"`,
)
