package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/ontop/gateway"
	"github.com/reseal-go/reseal/keys"
)

const editExits = "0  done\n2  the command line is wrong\n3  the file cannot be read, understood or written"

var keysCommand = &command{
	name:    "reseal keys",
	summary: "create, rotate, list, check and revoke keys",
	about: `Edits the key file that all nodes share. An edit is atomic and durable, waits for
other edits, and keeps comments, owner and mode. Shibboleth can use the file too.`,
	examples: `reseal keys init sealer.keys
reseal keys rotate sealer.keys --lifetime 8h
reseal keys list sealer.keys
reseal keys check sealer.keys
reseal keys revoke sealer.keys 3`,
	children: []*command{{
		name: "reseal keys init", operands: []string{"FILE"}, setUp: setUpInit,
		summary:  "create a file with one key",
		about:    "Creates a key file with one fresh key and mode 0600. It never overwrites.",
		examples: "reseal keys init sealer.keys",
		exits:    "0  done\n1  the file exists, and is unchanged\n2  the command line is wrong\n3  the file cannot be written",
	}, {
		name: "reseal keys generate", setUp: setUpGenerate,
		summary: "print a fresh key, for an environment variable",
		about: `Prints a fresh key, for keys.FromEnv or for $` + gateway.KeysVariable + ` of reseal serve. To rotate,
add it after the others with a comma, and deploy that on the same day.`,
		examples: `export RESEAL_KEYS=$(reseal keys generate)
export RESEAL_KEYS=$RESEAL_KEYS,$(reseal keys generate)`,
		exits: "0  done\n2  the command line is wrong",
	}, {
		name: "reseal keys rotate", operands: []string{"FILE"}, setUp: setUpRotate,
		summary: "add a key, and prune those that can have no live session",
		about: `Adds a fresh key, and prunes those that are too old to have a live session. Nobody
is logged out if the file reaches every node within the activation delay.

Without --lifetime it assumes 400 days, the longest that a node can be set to.`,
		examples: `reseal keys rotate sealer.keys
reseal keys rotate sealer.keys --lifetime 8h     # no remembered logins or guests
reseal keys rotate sealer.keys --lifetime 30d    # remembered for 30 days`,
		exits: editExits,
	}, {
		name: "reseal keys list", operands: []string{"FILE"}, setUp: setUpList,
		summary: "show each key's label, fingerprint and state",
		about: `Lists the keys, oldest first, in the states that a node starting now would give
them: pending, sealing or opens only.`,
		examples: "reseal keys list sealer.keys\nreseal keys list sealer.keys --json | jq -r .fingerprint",
		exits:    "0  done\n1  the file has errors\n2  the command line is wrong\n3  the file cannot be read",
	}, {
		name: "reseal keys check", operands: []string{"FILE"}, setUp: setUpCheck,
		summary: "name each bad line, and warn of loose permissions",
		about: `Names each error, which would keep a node from starting. Warns of loose
permissions, and of lines that Shibboleth reads differently.`,
		examples: "reseal keys check sealer.keys\nreseal keys check sealer.keys --strict --json",
		exits:    "0  a node can use the file\n1  it has errors, or with --strict warnings\n2  the command line is wrong\n3  the file cannot be read",
	}, {
		name: "reseal keys revoke", operands: []string{"FILE", "LABEL"}, setUp: setUpRevoke,
		summary: "remove a key, and so end its sessions",
		about: `Removes the key with a label or fingerprint. Its sessions end within 3 seconds of
the file reaching a node. If it was the only key, a fresh one takes its place.`,
		examples: "reseal keys revoke sealer.keys 3\nreseal keys revoke sealer.keys 5f0c1d9a7be24c33",
		exits:    editExits + ", or has no such key",
	}},
}

func setUpInit(*flag.FlagSet) action {
	return func(c *console, operands []string) error {
		path := operands[0]
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return fmt.Errorf("cannot find the file's directory: %w; check the path, or create the directory", textfile.WithoutPath(err))
		}
		change, err := keys.Init(path)
		if errors.Is(err, fs.ErrExist) {
			return failure{keyFileError(path, err), exitNo}
		} else if err != nil {
			return keyFileError(path, err)
		}
		return c.print(newEditReport(change, "", "Give every node this file. Whoever reads it can forge any session."))
	}
}

func setUpGenerate(*flag.FlagSet) action {
	return func(c *console, _ []string) error { return c.print(freshKey{keys.Fresh()}) }
}

type freshKey struct {
	Key string `json:"key"`
}

func (k freshKey) text(w io.Writer) { fmt.Fprintln(w, k.Key) }

func setUpRotate(flags *flag.FlagSet) action {
	var lifetime time.Duration
	durationFlag(flags, &lifetime, "lifetime", "the longest `DURATION` of a session on any node, remembered logins and guests included")
	options := activationDelayFlag(flags)
	return onKeyFile(func(c *console, operands []string) error {
		assumed := cmp.Or(lifetime, longestLifetime)
		change, err := keys.Rotate(operands[0], assumed, options()...)
		if err != nil {
			return err
		}
		pruning := fmt.Sprintf("Assumed that no session lasts over %s, not even a remembered one, and kept the keys that such sessions need.", showDuration(assumed))
		if lifetime == 0 {
			pruning = "Without --lifetime, a key stays until no session of any length can have it: over 400 days. " +
				"To prune sooner, give the longest lifetime, Remember.Lifetime and Anonymous.Lifetime included."
		}
		r := newEditReport(change, "Pruned", pruning, "Copy the file to every node within the activation delay; then the new key seals.")
		r.LifetimeSeconds = assumed.Seconds()
		return c.print(r)
	})
}

func setUpRevoke(*flag.FlagSet) action {
	return onKeyFile(func(c *console, operands []string) error {
		change, err := keys.Revoke(operands[0], operands[1])
		if err != nil {
			return err
		}
		r := newEditReport(change, "Revoked", "Copy the file to every node now. The key's sessions end within 3 seconds of that.")
		if change.Added != nil {
			r.Notes = append(r.Notes, "It was the only key. Nodes refuse each other's new sessions until all have the file.")
		}
		return c.print(r)
	})
}

func setUpList(flags *flag.FlagSet) action {
	options := activationDelayFlag(flags)
	return onKeyFile(func(c *console, operands []string) error {
		r, err := checkFile(operands[0], options()...)
		if err != nil {
			return err
		}
		return cmp.Or(c.print(listReport{r}), noIf(len(r.Errors) > 0))
	})
}

func setUpCheck(flags *flag.FlagSet) action {
	strict := flags.Bool("strict", false, "exit with 1 for warnings too")
	return onKeyFile(func(c *console, operands []string) error {
		r, err := checkFile(operands[0])
		if err != nil {
			return err
		}
		return cmp.Or(c.print(r), noIf(len(r.Errors) > 0 || *strict && len(r.Warnings) > 0))
	})
}

func noIf(condition bool) error {
	if condition {
		return exitNo
	}
	return nil
}

func activationDelayFlag(flags *flag.FlagSet) func() []keys.Option {
	var delay time.Duration
	durationOrOffFlag(flags, &delay, "activation-delay", "how long the nodes let a new key wait: a `DURATION` or off (default 2m)")
	return func() []keys.Option {
		if delay == 0 {
			return nil
		}
		return []keys.Option{keys.WithActivationDelay(max(delay, 0))}
	}
}

// onKeyFile lets errors name the first operand only if it is a file, and not,
// say, a key in the wrong place.
func onKeyFile(act action) action {
	return func(c *console, operands []string) error {
		if _, err := os.Lstat(operands[0]); err != nil {
			return fmt.Errorf("cannot find the key file: %w; check the path, or create the file with `reseal keys init FILE`", textfile.WithoutPath(err))
		}
		err := act(c, operands)
		if err == nil || errors.Is(err, exitNo) {
			return err
		}
		return keyFileError(operands[0], err)
	}
}

// keyFileError keeps a path with a newline on one line.
func keyFileError(path string, err error) error {
	return errors.New(strings.ReplaceAll(strings.TrimPrefix(err.Error(), "keys: "), path, show(path)))
}
