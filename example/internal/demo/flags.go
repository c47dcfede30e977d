package demo

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
)

const usage = `Usage:
  example [-listen ADDR]           three nodes, a balancer and a page to try them on
  example -node ADDR -keys FILE    one node, for scripts and real balancers
          [-share URL]... [-store-sessions] [-max-staleness AGE] [-shibboleth ENTITY_ID]

`

// Options are the command line's flags.
type Options struct {
	Node           string   // -node
	KeyFile        string   // -keys
	TrustedProxies []string // -trusted-proxies

	listen, entityID string
	share            []string
	storeSessions    bool
	maxStaleness     time.Duration
}

// A slip can put a URL, or part of its password, anywhere on the command line,
// and most errors quote what they were given.
var (
	onlyFlagName = regexp.MustCompile(`^flag [a-z ]+: -[a-z-]+$`)
	likeURL      = regexp.MustCompile(`(?is)://|:.*@|password=`)
)

// unquoted returns an error of package flag without the argument that it quotes.
func unquoted(err error) error {
	if errors.Is(err, flag.ErrHelp) || onlyFlagName.MatchString(err.Error()) {
		return err
	}
	return errors.New("a flag is malformed or has a bad value: the forms are -share URL, -max-staleness 30s, and -store-sessions alone")
}

func parseFlags(args []string, help io.Writer) (Options, error) {
	var o Options
	flags := flag.NewFlagSet("example", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&o.listen, "listen", "127.0.0.1:8080", "the demo's `address`")
	flags.StringVar(&o.Node, "node", "", "run one node on this `address`")
	flags.StringVar(&o.KeyFile, "keys", "", "the key `file` that all nodes share")
	proxies := flags.String("trusted-proxies", "127.0.0.0/8,::1", "comma-separated `networks` whose X-Forwarded-For the node believes; empty for none")
	flags.Func("share", "share logouts through this `URL`; repeat it to combine back ends:\n"+shareurl.Forms, func(url string) error {
		o.share = append(o.share, url)
		return nil
	})
	flags.BoolVar(&o.storeSessions, "store-sessions", false, "keep whole sessions in the first database of -share")
	flags.DurationVar(&o.maxStaleness, "max-staleness", 0, "refuse all sessions once a back end has been out of step for this `age`, 2s or more (default: serve them)")
	flags.StringVar(&o.entityID, "shibboleth", "", "share sessions with the Shibboleth SP that has this `entityID` and the same key file")
	if err := flags.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			fmt.Fprint(help, usage)
			flags.SetOutput(help)
			flags.PrintDefaults()
		}
		return o, unquoted(err)
	}
	given, misplaced := map[string]bool{}, ""
	flags.Visit(func(f *flag.Flag) {
		given[f.Name] = true
		if f.Name != "share" && f.Name != "shibboleth" && likeURL.MatchString(f.Value.String()) {
			misplaced = f.Name
		}
	})
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("argument %d belongs to no flag: give each URL its own -share", len(args)-flags.NArg()+1)
	case misplaced != "":
		return o, fmt.Errorf("-%s takes no URL: a back end goes with -share", misplaced)
	case o.listen == "" || given["node"] && o.Node == "":
		return o, errors.New("the address is empty: give one such as 127.0.0.1:8080")
	case given["node"] && given["listen"]:
		return o, errors.New("-listen is the demo's address and -node a single node's: give only one")
	case given["node"] && o.KeyFile == "":
		return o, errors.New("-node needs -keys FILE; to make one: go run ./cmd/reseal keys init sealer.keys")
	case !given["node"] && (given["keys"] || given["trusted-proxies"] || given["share"]):
		return o, errors.New("-keys, -share and -trusted-proxies need -node ADDR: the demo has its own key file, gossip and balancer")
	case given["shibboleth"] && (!given["node"] || o.entityID == ""):
		return o, errors.New("-shibboleth needs -node ADDR, and the SP's entityID as its value")
	case !given["share"] && (o.storeSessions || o.maxStaleness != 0):
		return o, errors.New("-store-sessions and -max-staleness need -share URL")
	}
	o.TrustedProxies = strings.Fields(strings.ReplaceAll(*proxies, ",", " "))
	if _, err := cidr.ParseNetworks(o.TrustedProxies); err != nil {
		return o, fmt.Errorf("-trusted-proxies: %w", err)
	}
	return o, nil
}
