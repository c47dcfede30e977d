package shareurl

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"

	"github.com/redis/go-redis/v9"

	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/redisstore"
)

var silenceRedis = sync.OnceFunc(func() { redis.SetLogger(silentLogger{}) })

type silentLogger struct{}

func (silentLogger) Printf(context.Context, string, ...any) {}

func openRedis(ctx context.Context, r request) (store.Revocations, io.Closer, error) {
	if strings.HasSuffix(r.scheme, "+sentinel") && strings.Contains(r.rest, "#") {
		return nil, nil, errors.New(`the URL has a "#": give the master's name as the path, and ` + escapeAdvice)
	}
	p, err := parse(r.rest)
	if err != nil {
		return nil, nil, err
	}
	options, err := r.takeStoreOptions(p.query)
	if err != nil {
		return nil, nil, err
	}
	silenceRedis()
	client, err := redisClient(r.scheme, p)
	if err != nil {
		return nil, nil, err
	}
	s, err := openKeys(ctx, client, options)
	if err != nil {
		_ = client.Close()
		return nil, nil, err
	}
	return s, client, nil
}

func openKeys(ctx context.Context, client redis.UniversalClient, options storeOptions) (*redisstore.Store, error) {
	prefix := cmp.Or(options.prefix, "reseal")
	s, err := redisstore.New(client, redisstore.Config{Prefix: prefix, DisableCleanup: options.disableCleanup})
	if err != nil { // which quotes the prefix
		return nil, errors.New(`prefix takes up to 100 letters, digits and characters of "_.:-"`)
	}
	// Every node writes this key when it starts, and again if it is lost.
	switch err := client.Get(ctx, "{"+prefix+"}:format").Err(); {
	case err != redis.Nil: //nolint:errorlint // a wrapped Nil is a sentinel that does not know the master
		return s, explainRedis(err)
	case options.mustExist:
		return nil, errors.New("no node has used this database with this prefix; give the nodes' URL, with its number, and ?prefix= if they set one")
	}
	return s, nil
}

// explainRedis words a failure to connect without the text of go-redis or the
// server, which quote addresses and commands.
func explainRedis(err error) error {
	if err == nil {
		return nil
	}
	reason := errors.New("the server does not answer as Redis does; check the port, and redis:// against rediss://")
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, context.Canceled):
		reason = context.Canceled
	case is[*net.DNSError](err):
		reason = errors.New("the host name was not found")
	case errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded):
		reason = context.DeadlineExceeded
	case strings.Contains(err.Error(), "all sentinels"):
		reason = errors.New("no sentinel names a primary; check their addresses, the master's name and sentinel_password")
	case redis.HasErrorPrefix(err, "NOAUTH"), redis.HasErrorPrefix(err, "WRONGPASS"), strings.Contains(err.Error(), "unauthenticated"):
		reason = errors.New("wrong user or password; a password alone is written redis://:PASSWORD@HOST")
	case redis.HasErrorPrefix(err, "LOADING"):
		reason = errors.New("the server is still loading its data")
	case redis.HasErrorPrefix(err, "MOVED"):
		reason = errors.New("the server is part of a Cluster; write redis+cluster://")
	case strings.Contains(err.Error(), "cluster support disabled"):
		reason = errors.New("the server is not part of a Cluster; give one host after redis://, or write redis+sentinel://")
	case redis.HasErrorPrefix(err, "unknown command"):
		reason = errors.New("the server lacks a command; if it is a sentinel, write redis+sentinel://HOST/MASTER_NAME")
	case is[redis.Error](err):
		reason = errors.New("the server refused; check the database's number, the user's rights, and whether it takes a password")
	case is[*tls.CertificateVerificationError](err):
		reason = errors.New("the server's certificate is not trusted")
	case isErrno && errno != syscall.ECONNRESET && errno != syscall.EPIPE:
		reason = errno
	}
	return fmt.Errorf("connect to the server: %w", reason)
}

func is[E error](err error) bool { return errors.As(err, new(E)) }
