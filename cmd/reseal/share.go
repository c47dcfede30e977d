package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

const (
	shareVariable = shareurl.Variable
	maxBackEnds   = 8

	shareHelp = `A URL is sqlite:PATH, redis://…, rediss://…, postgres://…, mysql://… or
gossip://THIS_HOST:0?join=NODE:PORT, where the nodes must be able to reach THIS_HOST.
If the nodes set a prefix, add ?prefix=NAME; for SQLite, write file:PATH?prefix=NAME.
To keep a password off the command line, use --share-file or $` + shareVariable + "."
)

// shareFlags say where the nodes share their logouts.
type shareFlags struct {
	urls    list
	file    string
	timeout time.Duration
}

func (s *shareFlags) define(flags *flag.FlagSet) {
	s.timeout = 30 * time.Second
	flags.Var(&s.urls, "share", "the `URL` of the nodes' back end; may repeat (default $"+shareVariable+")")
	flags.StringVar(&s.file, "share-file", "", "a `FILE` with such URLs, one on each line")
	durationFlag(flags, &s.timeout, "timeout", "the `DURATION` to wait for each step of a back end (default 30s)")
}

// resolve completes the URLs from the file or the environment.
func (s *shareFlags) resolve(c *console) error {
	var text string
	if s.file != "" {
		data, err := readFile("share-file", s.file)
		if err != nil {
			return err
		}
		text = textfile.Plain(data)
	} else if len(s.urls) == 0 {
		text = c.getenv(shareVariable)
	}
	before := len(s.urls)
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			s.urls = append(s.urls, line)
		}
	}
	switch {
	case s.file != "" && len(s.urls) == before:
		return errors.New("--share-file: the file is empty; put the back end's URL in it")
	case len(s.urls) > maxBackEnds:
		return usageError("there are more than 8 back ends; give those that the nodes use")
	}
	return nil
}

type backEnds struct {
	stores   []store.Revocations
	database store.Sessions // the first, if any
	closers  []io.Closer
}

// use runs f with the back ends open. An interrupt only cancels its context, since
// gossip's peers would wait for a member that left without a goodbye.
func (s *shareFlags) use(ring *keys.Ring, f func(context.Context, *backEnds) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // so a second one ends the process
	var b backEnds
	defer func() {
		for _, closer := range b.closers {
			_ = closer.Close() // f has had its answer
		}
	}()
	for _, address := range s.urls {
		if err := b.open(ctx, address, ring); err != nil {
			return backEndError(fmt.Errorf("--share: %w", err))
		}
	}
	return f(ctx, &b)
}

// backEndError gives exitBackEnd to an error that has no code yet.
func backEndError(err error) error {
	if f, ok := errors.AsType[failure](err); ok {
		return failure{err, f.code}
	}
	return failure{err, exitBackEnd}
}

func (b *backEnds) open(ctx context.Context, address string, ring *keys.Ring) error {
	if scheme, _, _ := strings.Cut(address, ":"); strings.EqualFold(scheme, "gossip") {
		if err := checkGossip(ctx, address, ring); err != nil {
			return err
		}
	}
	s, closer, err := shareurl.OpenExisting(ctx, address, ring)
	switch {
	case errors.Is(err, shareurl.ErrNoBackEnd):
		return usageError(err.Error())
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; the first address is the command's own, so give it port 0, and a node's as join", err)
	case err != nil:
		return err
	}
	b.stores, b.closers = append(b.stores, s), append(b.closers, closer)
	if db, ok := s.(store.Sessions); ok && b.database == nil {
		b.database = db
	}
	return nil
}

// checkGossip rules out a cluster of one, which acknowledges its own records.
func checkGossip(ctx context.Context, address string, ring *keys.Ring) error {
	if ring == nil {
		return usageError("gossip needs --keys FILE: the nodes admit only a holder of their keys")
	}
	_, query, _ := strings.Cut(address, "?")
	parameters, _ := url.ParseQuery(query)
	join := parameters["join"]
	if len(join) == 0 {
		return usageError("gossip needs a node to join, as in gossip://THIS_HOST:0?join=NODE:PORT")
	}
	u, err := url.Parse(address)
	if err != nil || slices.ContainsFunc(join, func(node string) bool { return !strings.HasSuffix(node, ":"+u.Port()) }) {
		return nil //nolint:nilerr // Open words a malformed URL
	}
	// Every address to join could be the one that the command is about to listen on.
	dialer := net.Dialer{Timeout: 3 * time.Second}
	for _, node := range join {
		if conn, err := dialer.DialContext(ctx, "tcp", node); err == nil {
			return conn.Close()
		}
	}
	return errors.New("gossip: no node listens at any address to join; give that of a running node")
}
