package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/ontop/gateway"
	"github.com/reseal-go/reseal/keys"
)

func readFile(flagName, path string) ([]byte, error) {
	data, err := textfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flagName, err)
	}
	return data, nil
}

func readRing(path string) (*keys.Ring, error) {
	if path == "" {
		return keys.FromEnv(gateway.KeysVariable)
	}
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

// keysDefault ends the help of a --keys flag.
const keysDefault = " (default: the keys in $" + gateway.KeysVariable + ")"

// hasKeys reports whether [readRing] has anything to read.
func hasKeys(path string) bool { return path != "" || os.Getenv(gateway.KeysVariable) != "" }
