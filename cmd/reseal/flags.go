package main

import (
	"errors"
	"flag"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/duration"
)

const (
	day             = duration.Day
	longestLifetime = duration.Longest
)

var (
	plainWord = regexp.MustCompile(`^[a-z-]{1,30}$`)
	// A report would repeat a database's URL that was given as, say, the issuer.
	databaseURL = regexp.MustCompile(`(?i)(redis|valkey|postgres|mysql|mariadb)[\w+-]*://|://[^/]*:[^/]*@`)
)

// parseFlags takes flags from anywhere before "--", and returns the operands. Unlike
// package flag it quotes no value in an error, since a slip can put a secret there.
func parseFlags(flags *flag.FlagSet, args []string) (operands []string, err error) {
	for i := 0; i < len(args); i++ {
		if args[i] == "--" {
			return append(operands, args[i+1:]...), nil
		}
		name, value, hasValue := splitFlag(args[i])
		f := flags.Lookup(name)
		switch {
		case name == "":
			operands = append(operands, args[i])
			continue
		case f == nil && plainWord.MatchString(name):
			return nil, usageError("there is no flag --" + name)
		case f == nil:
			return nil, usageError("a flag is unknown; put -- before an argument that starts with a dash")
		case hasValue:
		case isSwitch(f):
			value = "true"
		case i+1 == len(args) || isFlag(flags, args[i+1]):
			return nil, usageError(fmt.Sprintf("--%[1]s needs a value; write one that starts with a dash as --%[1]s=VALUE", name))
		default:
			i++
			value = args[i]
		}
		if err := setFlag(flags, f, value); err != nil {
			return nil, usageError(fmt.Sprintf("--%s %v", name, err))
		}
	}
	return operands, nil
}

func setFlag(flags *flag.FlagSet, f *flag.Flag, value string) error {
	_, repeats := f.Value.(*list)
	switch {
	case !repeats && given(flags, f.Name):
		return errors.New("is given twice; give it once")
	case value == "" && f.Name != "issuer": // more likely an unset variable than a wish for the default
		return errors.New("is empty; give a value")
	case f.Name != "share" && databaseURL.MatchString(value):
		return errors.New("takes no database's URL; that goes with --share")
	}
	err := flags.Set(f.Name, value)
	if err != nil && isSwitch(f) {
		return errors.New("takes no value")
	}
	return err
}

// splitFlag returns an empty name for an operand.
func splitFlag(arg string) (name, value string, hasValue bool) {
	rest, ok := strings.CutPrefix(arg, "-")
	if !ok {
		return "", "", false
	}
	return strings.Cut(strings.TrimPrefix(rest, "-"), "=")
}

func isFlag(flags *flag.FlagSet, arg string) bool {
	name, _, _ := splitFlag(arg)
	return flags.Lookup(name) != nil || isHelp(name)
}

func isSwitch(f *flag.Flag) bool {
	s, ok := f.Value.(interface{ IsBoolFlag() bool })
	return ok && s.IsBoolFlag()
}

func given(flags *flag.FlagSet, name string) (found bool) {
	flags.Visit(func(f *flag.Flag) { found = found || f.Name == name })
	return found
}

// A list is a flag that may repeat.
type list []string

func (l *list) String() string { return "" }

func (l *list) Set(value string) error {
	*l = append(*l, value)
	return nil
}

func durationFlag(flags *flag.FlagSet, d *time.Duration, name, usage string) {
	flags.Func(name, usage, func(s string) (err error) {
		*d, err = duration.Parse(s)
		return err
	})
}

// durationOrOffFlag also takes "off" and "0", for [reseal.Off].
func durationOrOffFlag(flags *flag.FlagSet, d *time.Duration, name, usage string) {
	flags.Func(name, usage, func(s string) (err error) {
		if s == "0" || strings.EqualFold(s, "off") {
			*d = reseal.Off
		} else if *d, err = duration.Parse(s); err != nil {
			return fmt.Errorf("%w; or off", err)
		}
		return nil
	})
}

func clockSkewFlag(flags *flag.FlagSet, d *time.Duration) {
	durationOrOffFlag(flags, d, "clock-skew", "the nodes' ClockSkew: a `DURATION` or off (default 30s)")
}

// flagNames words an error of [reseal.New] in terms of flags.
var flagNames = strings.NewReplacer(
	"Config.", "", "Device.Deadline", "--device-deadline", "Remember.Lifetime", "--remember-lifetime", "Anonymous.Lifetime", "--anonymous-lifetime",
	"Lifetime", "--lifetime", "IdleTimeout", "--idle-timeout", "LockAfter", "--lock-after",
	"UnreliableNetworks", "--unreliable-network", "Address.IPv6Prefix", "--ipv6-prefix", "Application", "--application",
)

// checkConfig blames the command line for whatever [reseal.New] dislikes in a
// Config without back ends.
func checkConfig(config reseal.Config) error {
	m, err := reseal.New(config)
	if err != nil {
		return usageError(flagNames.Replace(err.Error()))
	}
	return m.Close()
}
