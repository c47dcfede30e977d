// Package shareurl opens the back end that a URL names, for programs:
//
//	sqlite:PATH
//	redis://[USER:PASSWORD@]HOST[:PORT][/NUMBER]       rediss:// for TLS; go-redis's parameters
//	postgres://USER:PASSWORD@HOST[:PORT][,HOST…]/NAME  libpq's parameters
//	mysql://USER:PASSWORD@HOST[:PORT]/NAME             tls, timeout, readTimeout, writeTimeout
//	gossip://BIND_HOST:PORT?join=HOST:PORT             join may repeat; advertise, application
//
// In a mistyped URL the password can land in any part. So an error quotes none
// of a database's URL but a known scheme, and the drivers' own logs are off:
// for go-redis, in the whole process.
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

// Forms lists the URLs that Open takes, for a usage text.
const Forms = "sqlite:PATH, redis://…, rediss://…, postgres://…, mysql://… or gossip://BIND_HOST:PORT?join=HOST:PORT"

// An opener gets what follows the scheme's colon.
type opener func(ctx context.Context, scheme, rest string, ring *keys.Ring) (store.Revocations, io.Closer, error)

var openers = map[string]opener{
	"sqlite": openSQLite, "postgres": openPostgres, "postgresql": openPostgres, "mysql": openMariaDB,
	"redis": openRedis, "rediss": openRedis, "gossip": openGossip,
}

// Open opens a back end. A database is a [store.Sessions] too, and has answered
// when Open returns, which takes 10 seconds at most. Gossip finds its peers later,
// and is the only one to need ring. The URL holds up to 16 KiB.
//
// The context limits only Open itself. Call the closer after closing the Manager.
func Open(ctx context.Context, url string, ring *keys.Ring) (store.Revocations, io.Closer, error) {
	scheme, rest, _ := strings.Cut(url, ":")
	scheme = strings.ToLower(scheme)
	open := openers[scheme]
	switch {
	case open == nil:
		return nil, nil, errors.New("the URL names no back end: give " + Forms)
	case len(url) > maxLength:
		return nil, nil, fmt.Errorf("%s: the URL is longer than 16 KiB", scheme)
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	s, closer, err := open(ctx, scheme, rest, ring)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer in time: %w", context.DeadlineExceeded)
	}
	if err != nil && !strings.HasPrefix(err.Error(), scheme+": ") {
		err = fmt.Errorf("%s: %w", scheme, err)
	}
	return s, closer, err
}
