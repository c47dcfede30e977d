// Package shareurl opens the back end that a URL names, for programs:
//
//	sqlite:PATH, or file:PATH?PARAMETERS
//	redis://[USER:PASSWORD@]HOST[:PORT][/NUMBER]       rediss:// for TLS; also Sentinel, Cluster and sockets
//	postgres://USER:PASSWORD@HOST[:PORT][,HOST…]/NAME  libpq's parameters
//	mysql://USER:PASSWORD@HOST[:PORT][,HOST…]/NAME     tls, timeout, readTimeout, writeTimeout, socket
//	gossip://BIND_HOST:PORT?join=HOST:PORT             join may repeat; advertise, application
//
// Every database takes prefix and cleanup. docs/urls.md is the reference.
//
// In a mistyped URL the password can land in any part. So an error quotes none
// of a database's URL but a scheme or parameter from a list in this package, and
// the drivers' own logs are off: for go-redis, in the whole process.
package shareurl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

const (
	maxLength   = 16 << 10
	openTimeout = 10 * time.Second
)

// Variable holds the URLs, one on each line, for a program that is given none.
const Variable = "RESEAL_SHARE"

// Forms lists the URLs that Open takes, for a usage text.
const Forms = "sqlite:PATH, redis://…, rediss://…, postgres://…, mysql://… or gossip://BIND_HOST:PORT?join=HOST:PORT"

// ErrNoBackEnd means that a URL is of no kind that this package opens.
var ErrNoBackEnd = errors.New("the URL names no back end")

// A request is a back end to open.
type request struct {
	scheme   string // in its usual spelling
	rest     string // what follows the scheme's colon
	ring     *keys.Ring
	existing bool // for OpenExisting
}

// Open opens a back end. A database is a [store.Sessions] too, and has answered
// when Open returns, which takes 10 seconds at most. Gossip finds its peers later,
// and is the only one to need ring. The URL holds up to 16 KiB.
//
// The context limits only Open itself. Call the closer after closing the Manager.
func Open(ctx context.Context, url string, ring *keys.Ring) (store.Revocations, io.Closer, error) {
	return request{ring: ring}.open(ctx, url)
}

// OpenExisting is [Open] for a short-lived command. It refuses a database that no
// node has used under the URL's prefix, where a logout would reach nobody, and it
// leaves the clean-up to the nodes.
func OpenExisting(ctx context.Context, url string, ring *keys.Ring) (store.Revocations, io.Closer, error) {
	return request{ring: ring, existing: true}.open(ctx, url)
}

// Check says what is wrong with a URL, as far as that shows without touching the back end.
func Check(url string) error {
	if scheme, _ := cutScheme(url); scheme == "sqlite" || scheme == "file" || scheme == "gossip" {
		return nil // These have no server to wait for, and would open.
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_, closer, err := Open(ctx, url, nil)
	if err == nil {
		return closer.Close()
	} else if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (r request) open(ctx context.Context, url string) (store.Revocations, io.Closer, error) {
	r.scheme, r.rest = cutScheme(url)
	open := openers[r.scheme]
	switch {
	case open == nil:
		return nil, nil, explainUnknown(url)
	case len(url) > maxLength:
		return nil, nil, fmt.Errorf("%s: the URL is longer than 16 KiB", r.scheme)
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	s, closer, err := open(ctx, r)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer in time: %w", context.DeadlineExceeded)
	}
	if err != nil && !strings.HasPrefix(err.Error(), r.scheme+": ") {
		err = fmt.Errorf("%s: %w", r.scheme, err)
	}
	return s, closer, err
}
