package main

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

	"github.com/reseal-go/reseal/keys"
)

const maxInput = 1 << 20

func readAll(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxInput+1))
	if len(data) > maxInput {
		return nil, errors.New("it is larger than 1 MiB")
	}
	return data, withoutPath(err)
}

// readFile also reads a pipe, so that a secret need not touch the disk.
func readFile(flagName, path string) (data []byte, err error) {
	f, err := os.Open(path)
	if err == nil {
		defer func() { _ = f.Close() }()
		data, err = readAll(f)
	}
	if err != nil {
		return nil, fmt.Errorf("--%s: cannot read the file: %w; check the path and this user's access", flagName, withoutPath(err))
	}
	return data, nil
}

// withoutPath is for a path that may name no file: it could be a misplaced secret.
func withoutPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}

// plainText undoes what editors, mail and chat programs do to ASCII text.
// Dropping NULs reads UTF-16 that has no byte-order mark.
func plainText(data []byte) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(encoding.Nop.NewDecoder()), data) // neither decoder fails
	return lookalikes.Replace(strings.ReplaceAll(string(text), "\x00", ""))
}

var lookalikes = strings.NewReplacer(
	"\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\x1a", "",
	"\u00a0", " ", "‘", "'", "’", "'", "“", `"`, "”", `"`,
)

func readRing(path string) (*keys.Ring, error) {
	data, err := readFile("keys", path)
	if err != nil {
		return nil, err
	}
	list, err := keys.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("--%w", err) // the error starts with "keys: "
	}
	if len(list) == 0 {
		return nil, errors.New("--keys: the file has no key; give the one that the nodes read")
	}
	return keys.NewRing(list)
}
