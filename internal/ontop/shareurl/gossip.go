package shareurl

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/gossip"
)

// openGossip lets package gossip quote addresses, once they are known to be just that.
func openGossip(_ context.Context, r request) (store.Revocations, io.Closer, error) {
	p, err := parse(r.rest)
	if err == nil {
		err = allow(p.query, "join", "advertise", "application")
	}
	join, advertise := p.query["join"], p.query.Get("advertise")
	switch {
	case err != nil:
	case p.user != "" || p.password != "":
		err = errors.New("the URL takes no user or password: the key ring authenticates the nodes")
	case len(p.hosts) != 1 || !isAddress(p.hosts[0]) || !hasPort(p.hosts[0]) || p.path != "":
		err = errors.New("the URL must be gossip://BIND_HOST:PORT, with ?join=HOST:PORT for the other nodes")
	case slices.ContainsFunc(join, func(s string) bool { return !isAddress(s) || !hasPort(s) }):
		err = errors.New("join takes one HOST:PORT; repeat it for more, as in ?join=a:7946&join=b:7946")
	case advertise != "" && !isAddress(advertise):
		err = errors.New("advertise takes HOST or HOST:PORT")
	case len(p.query["advertise"]) > 1 || len(p.query["application"]) > 1:
		err = errors.New("only join may repeat")
	}
	if err != nil {
		return nil, nil, err
	}
	s, err := gossip.New(gossip.Config{Keys: r.ring, Bind: p.hosts[0], Join: join, Advertise: advertise, Application: p.query.Get("application")})
	if err != nil {
		return nil, nil, err
	}
	return s, s, nil
}
