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
	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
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
	o := s.open(in.config.Keys, in.config.Application)
	if in.storeSessions {
		in.load(ctx, s, &o)
	}
	f := finding{Name: s.name, Kind: kindLogin, Application: o.application, Bytes: len(joinPairs(s.pairs))}
	if s.anonymous {
		f.Kind = kindAnonymous
	}
	config, header := in.settings(), s.header
	config.Application = o.application
	if o.session != nil {
		f.Session = in.describe(s, o)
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
	in.addBackups(&f, s, o, v)
	return f, in.conclude(&f, v, o.trouble)
}

// addBackups shows the attributes as the Manager has merged them with the patches.
func (in *inspection) addBackups(f *finding, s *cookieSet, o opening, v verdict) {
	if o.spare {
		f.Notes = append(f.Notes, "A late response has replaced the recovery cookie. The spare "+s.name+".s stands in for it.")
	}
	if s.patches == 0 || o.session == nil || v.session == nil {
		return
	}
	if merged, err := recovery.NewAttributes(v.session.Attributes(), func(string) bool { return true }); err == nil {
		o.session.Attributes = merged
		f.Session = in.describe(s, o)
		f.Notes = append(f.Notes, "The attributes include recent writes from "+count(s.patches, "patch cookie")+".")
	}
}

// load completes an opening from the database. The Manager reports a failure to read.
func (in *inspection) load(ctx context.Context, s *cookieSet, o *opening) {
	ctx, cancel := context.WithTimeout(ctx, in.share.timeout)
	defer cancel()
	codec := recovery.NewStoreCodec(in.config.Keys, o.application)
	ids := s.ids(in.config.Keys, o.application)
	for _, id := range ids {
		row, err := in.config.Storage.Store.Load(ctx, recovery.HashID(id))
		if err != nil {
			continue
		}
		stored, err := codec.Open(row.Sealed)
		if err != nil || stored.Flags.Has(recovery.Partial) {
			continue
		}
		if o.id == nil || stored.Revision >= o.session.Revision {
			stored.Notes = stored.Notes.Without("id").Without("successor") // only a row has these
			o.session, o.id, o.trouble = &stored, &id, ""
		}
		o.storedUse = row.LastUse
		return
	}
	if len(s.parts) == len(ids) {
		o.trouble = "There is no recovery cookie, and the database has no live session of this ID that opens under this application."
	}
}

// lastUse returns the latest use that the cookies and the database tell of.
func (in *inspection) lastUse(s *cookieSet, o opening) int64 {
	last := max(o.session.Written, o.storedUse)
	if o.id == nil {
		return last
	}
	signer := cookie.NewSigner(in.config.Keys, o.application)
	for _, p := range s.parts {
		if stamp, ok := signer.Verify(o.session.Key, *o.id, p.Value); ok {
			last = max(last, stamp.Time)
		}
	}
	return last
}

// proofExpiry returns when the latest authentic proof of the session's device ends, or the zero time.
func (in *inspection) proofExpiry(s *cookieSet, o opening) (expires time.Time) {
	devices, session := cookie.NewDevices(in.config.Keys, o.application), o.session
	key := revocation.NewScope(o.application).Keys(session.Issuer, session.Subject, "", session.Handle).Session
	for _, p := range s.parts {
		if proof := devices.VerifyProof(session.Key, key, p.Value); proof != nil && utc(proof.Expires).After(expires) {
			expires = utc(proof.Expires)
		}
	}
	return expires
}
