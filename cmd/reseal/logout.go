package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
)

var logoutCommand = &command{
	name:    "reseal logout",
	summary: "end the sessions of a subject, an attribute's value or everyone, on every node",
	setUp:   setUpLogout,
	about: `Ends sessions on every node. It succeeds only once each database has stored the
record, or a gossiping node has acknowledged it. The record is kept for 400 days,
the longest that any session lasts. A new login works at once.

Application, issuer and subject must be exactly the session's, and an attribute must
be in the nodes' Index.Attributes. A database is asked
whether they match any; with --keys it also tells of near misses. Gossip cannot
tell, so there prefer --from-cookie.

` + shareHelp,
	examples: `reseal logout --share sqlite:reseal.db --issuer example --subject user1
reseal logout --share-file redis.url --application shop --everyone
reseal logout --share-file redis.url --attribute tenant --value acme
reseal logout --share 'gossip://10.0.0.9:0?join=10.0.0.1:7946' \
    --keys sealer.keys --from-cookie < cookie.txt`,
	exits: `0  the logout is stored or acknowledged
2  the command line is wrong
3  a file or the input cannot be used
4  a back end cannot be reached, or did not confirm; it is safe to try again
5  the logout is stored, but matches no session that the database lists`,
}

type logout struct {
	target
	share                    shareFlags
	keyFile                  string
	skew                     time.Duration
	fromCookie, allowNoMatch bool
}

func setUpLogout(flags *flag.FlagSet) action {
	var l logout
	l.share.define(flags)
	flags.StringVar(&l.keyFile, "keys", "", "the nodes' key `FILE`, for gossip and --from-cookie"+keysDefault)
	l.define(flags, "end")
	flags.Var(&l.SessionIndexes, "session-index", "end only the sessions with this `INDEX`, and refuse later logins with it; may repeat")
	flags.BoolVar(&l.Everyone, "everyone", false, "end every session of the application")
	flags.BoolVar(&l.fromCookie, "from-cookie", false, "take application, issuer and subject from a Cookie header on standard input")
	flags.BoolVar(&l.allowNoMatch, "allow-no-match", false, "exit with 0 even if the database lists no such session")
	clockSkewFlag(flags, &l.skew)
	return func(c *console, _ []string) error {
		if err := cmp.Or(l.checkChoice(given(flags, "issuer")), l.checkFlags(flags)); err != nil {
			return err
		}
		return l.run(c)
	}
}

func (l *logout) checkChoice(hasIssuer bool) error {
	named := l.Subject != "" || hasIssuer
	switch {
	case l.Attribute != "" && (l.Everyone || l.fromCookie || len(l.SessionIndexes) > 0):
		return usageError("--attribute cannot be combined with --everyone, --session-index or --from-cookie; drop it or them")
	case l.Everyone && (named || l.fromCookie || len(l.SessionIndexes) > 0):
		return usageError("--everyone cannot be narrowed by --subject, --issuer, --session-index or --from-cookie; drop it or them")
	case l.fromCookie && named:
		return usageError("--from-cookie takes the place of --subject and --issuer; drop it or them")
	case l.fromCookie && !hasKeys(l.keyFile):
		return usageError("--from-cookie needs --keys FILE")
	case !l.Everyone && !l.fromCookie && l.Subject == "" && l.Attribute == "":
		return usageError("say whose sessions end: --subject with --issuer, --attribute with --value, --from-cookie, or --everyone")
	case len(l.SessionIndexes) > 1000:
		return usageError("--session-index may repeat up to 1,000 times; split the list")
	}
	return nil
}

func (l *logout) run(c *console) (err error) {
	if err := l.share.resolve(c); err != nil {
		return err
	}
	if len(l.share.urls) == 0 {
		return usageError("give the nodes' back end: --share URL, --share-file FILE or $" + shareVariable +
			". If they have none, only `reseal keys revoke` ends sessions on all of them")
	}
	var ring *keys.Ring
	if hasKeys(l.keyFile) {
		if ring, err = readRing(l.keyFile); err != nil {
			return err
		}
	}
	if l.fromCookie {
		if err := l.readTarget(c, ring); err != nil {
			return err
		}
	}
	l.Application = cmp.Or(l.Application, defaultApplication)

	config := l.configure(reseal.Config{Keys: ring, ClockSkew: l.skew})
	if ring == nil { // records do not depend on the ring
		if config.Keys, err = keys.NewRing([]*keys.Key{keys.Generate("unused")}); err != nil {
			return err
		}
	}
	if err := checkConfig(config); err != nil {
		return err
	}
	return l.share.use(ring, func(ctx context.Context, b *backEnds) error {
		r := logoutReport{target: l.target, Notes: []string{}}
		l.match(ctx, b.database, ring, &r) // first, since the logout empties the rows
		config.Sharing = reseal.Sharing{Stores: b.stores, Timeout: l.share.timeout, StartTimeout: l.share.timeout}
		if err := l.end(ctx, config); err != nil {
			return backEndError(fmt.Errorf("the logout is not confirmed: %w; check the URL and the back end, and try again", err))
		}
		if err := c.print(r); err != nil || r.Matched == nil || *r.Matched > 0 || l.allowNoMatch {
			return err
		}
		return failure{errors.New("the logout is stored, but the database lists no such session. Check --application, the names " +
			"and the URL. If there may well be none, or the nodes' index is off, give --allow-no-match"), exitNoMatch}
	})
}

func (t target) end(ctx context.Context, config reseal.Config) error {
	m, err := reseal.New(config)
	if err != nil {
		return err
	}
	switch {
	case t.Everyone:
		err = m.LogoutAll(ctx)
	case t.Attribute != "":
		err = m.LogoutByAttribute(ctx, t.Attribute, t.Value)
	default:
		err = m.LogoutSubject(ctx, t.Issuer, t.Subject, t.SessionIndexes...)
	}
	closeErr := m.Close()
	if errors.Is(err, reseal.ErrNotShared) {
		// Close has tried again, and does not promise that the record is shared later.
		return closeErr
	}
	return err
}

// readTarget takes the subject of an authentic cookie, even an expired one.
func (l *logout) readTarget(c *console, ring *keys.Ring) error {
	pairs, err := c.readPaste()
	if err != nil {
		return err
	}
	sets, err := findSets(pairs, "")
	if err != nil {
		return err
	}
	var found []opening
	for _, s := range sets {
		o := opener{ring: ring, application: l.Application, at: time.Now()}.open(context.Background(), s)
		if o.session != nil && o.session.Subject != "" {
			found = append(found, o)
		}
	}
	switch {
	case len(found) == 0:
		return errors.New("--from-cookie: no cookie of a Reseal login opens; `reseal inspect` tells why")
	case slices.ContainsFunc(found, func(o opening) bool {
		first := found[0]
		return o.application != first.application || o.session.Issuer != first.session.Issuer || o.session.Subject != first.session.Subject
	}):
		return errors.New("--from-cookie: the input has several logins; choose with --application, or give the cookies of just one")
	}
	l.Application, l.Issuer, l.Subject = found[0].application, found[0].session.Issuer, found[0].session.Subject
	return nil
}

type logoutReport struct {
	target
	Matched *int     `json:"matched"` // nil if it is not known
	Notes   []string `json:"notes"`
}

func (r logoutReport) text(w io.Writer) {
	fmt.Fprintln(w, "The logout is recorded.")
	row(w, "Application", show(r.Application))
	switch {
	case r.Everyone:
		row(w, "Sessions of", "everyone")
	case r.Attribute != "":
		row(w, "Attribute", show(r.Attribute))
		row(w, "Value", show(r.Value))
	default:
		row(w, "Issuer", show(r.Issuer))
		row(w, "Subject", show(r.Subject))
	}
	for _, index := range r.SessionIndexes {
		row(w, "Session index", show(index))
	}
	if r.Matched != nil {
		row(w, "Matched", count(*r.Matched, "session"))
	}
	printNotes(w, r.Notes)
}
