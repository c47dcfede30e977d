package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"slices"
	"sync"
	"time"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/store"
)

var inspectCommand = &command{
	name:    "reseal inspect",
	summary: "tell whose a cookie is, and whether a node would accept it",
	setUp:   setUpInspect,
	about: `Reads up to 1 MiB from standard input: a Cookie header with or without its name,
all of a request's headers, or a browser's "Copy as cURL" for bash or cmd. Shows
each session of Reseal or Shibboleth in it, and whether a node that has never seen
it would accept it. It changes no session.

Give the settings in which your nodes differ from the defaults. Logouts count only
with --share.

` + shareHelp,
	examples: `reseal inspect --keys sealer.keys < cookie.txt
pbpaste | reseal inspect --keys sealer.keys --from 192.0.2.7 --idle-timeout 30m
reseal inspect --keys sealer.keys --at -10m --values < cookie.txt
reseal inspect --keys sealer.keys --share sqlite:reseal.db --json < cookie.txt`,
	exits: `0  a session would be accepted; an anonymous one counts only if there is no other
1  it would be refused
2  the command line is wrong
3  a file cannot be used, or the input has no session's cookies
4  a back end cannot be reached`,
}

type inspection struct {
	node
	share                 shareFlags
	keyFile, cookieName   string
	values, storeSessions bool
}

func setUpInspect(flags *flag.FlagSet) action {
	in := &inspection{node: node{at: time.Now()}}
	in.define(flags)
	in.share.define(flags)
	flags.StringVar(&in.keyFile, "keys", "", "the nodes' key `FILE`"+keysDefault)
	flags.StringVar(&in.cookieName, "cookie-name", "", "look only at Reseal's cookies of this `NAME`")
	flags.BoolVar(&in.values, "values", false, "show the attributes' values, which may be personal or secret")
	flags.BoolVar(&in.storeSessions, "store-sessions", false, "the nodes keep whole sessions in the first database of --share")
	return in.run
}

func (in *inspection) run(c *console, _ []string) error {
	if err := in.prepare(c); err != nil {
		return err
	}
	pairs, err := c.readPaste()
	if err != nil {
		return err
	}
	sets, err := findSets(pairs, in.cookieName)
	if err != nil {
		return err
	}
	foreign := findShibboleth(pairs)
	if len(sets) == 0 && (len(foreign) == 0 || in.cookieName != "") {
		return errors.New("none of the input's cookies is a session's. If the header is whole, the browser sent none: " +
			"check the cookies' Domain, Path, Secure and SameSite. For a lone ID cookie, give its name as --cookie-name")
	}
	return in.share.use(in.config.Keys, func(ctx context.Context, b *backEnds) error {
		if err := in.attach(b); err != nil {
			return err
		}
		r, err := in.report(ctx, sets, foreign)
		if err != nil {
			return err
		}
		return cmp.Or(c.print(r), noIf(!r.Accepted))
	})
}

// prepare finds the faults of the command line before anyone pastes anything.
func (in *inspection) prepare(c *console) (err error) {
	if !hasKeys(in.keyFile) {
		return usageError("give the nodes' key file: --keys FILE")
	}
	if _, err := cidr.ParseNetworks(in.config.UnreliableNetworks); err != nil { // which would quote the value
		return usageError("--unreliable-network takes one network, such as 198.51.100.0/24; repeat it for more")
	}
	if in.config.Keys, err = readRing(in.keyFile); err != nil {
		return err
	}
	return cmp.Or(checkConfig(in.settings()), in.readCertificate(), in.share.resolve(c))
}

// attach gives the node the back ends, for reading only.
func (in *inspection) attach(b *backEnds) error {
	if in.storeSessions && b.database == nil {
		return usageError("--store-sessions needs a database as --share")
	}
	records, err := takeSnapshot(b.stores, in.share.timeout)
	if err != nil {
		return err
	}
	in.config.Sharing.Timeout = in.share.timeout
	if in.storeSessions {
		in.config.Storage.Store, in.config.Anonymous.Stored = storedSessions{b.database, records, new(sync.Map)}, true
	} else {
		in.config.Sharing.Stores = []store.Revocations{records}
	}
	return nil
}

func (in *inspection) report(ctx context.Context, sets []*cookieSet, foreign []shibbolethSet) (inspectReport, error) {
	r := inspectReport{At: in.at.UTC(), From: in.from, LogoutsChecked: len(in.share.urls) > 0}
	for _, s := range sets {
		f, err := in.examine(ctx, s, foreign)
		if err != nil {
			return r, err
		}
		r.Cookies = append(r.Cookies, f)
	}
	linked := slices.ContainsFunc(r.Cookies, func(f finding) bool { return f.Session != nil && f.Session.Linked })
	if in.cookieName == "" {
		for _, s := range foreign {
			f, err := in.examineShibboleth(ctx, s)
			if err != nil {
				return r, err
			}
			r.Cookies = append(r.Cookies, f)
		}
	}
	// A node goes by our cookies where they are linked to Shibboleth's.
	hasLogin := slices.ContainsFunc(r.Cookies, func(f finding) bool { return f.Kind != kindAnonymous })
	r.Accepted = slices.ContainsFunc(r.Cookies, func(f finding) bool {
		return f.Accepted && (f.Kind != kindAnonymous || !hasLogin) && (f.Kind != kindShibboleth || !linked)
	})
	r.Notes = in.assumptions()
	return r, nil
}

func (in *inspection) assumptions() (notes []string) {
	if len(in.share.urls) == 0 {
		notes = append(notes, "Logouts were not checked; give --share URL.")
	}
	if !in.from.IsValid() {
		notes = append(notes, "The client's address was not checked; give --from ADDRESS.")
	}
	return append(notes, "Settings that were not given are taken to be the defaults; see --help.")
}

func (in *inspection) examine(ctx context.Context, s *cookieSet, foreign []shibbolethSet) (finding, error) {
	reading, cancel := context.WithTimeout(ctx, in.share.timeout)
	defer cancel()
	o := opener{in.config.Keys, in.config.Application, in.at, in.config.Storage.Store}.open(reading, s)
	f := finding{Name: s.name, Kind: kindLogin, Application: o.application, Bytes: len(joinPairs(s.pairs))}
	if s.anonymous {
		f.Kind = kindAnonymous
	}
	config, header := in.settings(), s.header
	config.Application = o.application
	if o.session != nil {
		f.Session = in.describe(o)
		config.Anonymous.Remember = s.anonymous && f.Session.Remembered
		if f.Session.Linked && len(foreign) == 1 {
			if err := foreign[0].join(&config, in.config.Lifetime); err != nil {
				return f, err
			}
			header += "; " + foreign[0].header
		} else if f.Session.Linked {
			f.Notes = append(f.Notes, "The session lasts only while the browser has another system's cookies too. That was not checked.")
		}
	}
	v, err := in.judge(ctx, config, header, s.anonymous)
	if err != nil {
		return f, err
	}
	if o.spare {
		f.Notes = append(f.Notes, "A late response has replaced the recovery cookie. The spare "+s.name+".s stands in for it.")
	}
	if o.patches > 0 {
		f.Notes = append(f.Notes, "The attributes include recent writes from "+count(o.patches, "patch cookie")+".")
	}
	return f, in.conclude(&f, v, o.trouble)
}
