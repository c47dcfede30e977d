package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/shibboleth"
	"github.com/reseal-go/reseal/device"
	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

// KeysVariable holds the keys, if no file is given.
const KeysVariable = "RESEAL_KEYS"

// ErrBackEnd means that the settings may be right, but a back end is not answering.
var ErrBackEnd = errors.New("a back end cannot be reached")

// A backEnd is a URL to open, and the setting that gives it.
type backEnd struct {
	at, url string
	storage bool
}

// openSessions starts the Manager. It touches no back end while there is a mistake.
func (g *gateway) openSessions(ctx context.Context, in surroundings) error {
	config, backEnds := g.sessionConfig(ctx, in), g.backEnds()
	if config.Keys == nil {
		return g.err()
	}
	if in.standIns = in.standIns || g.err() != nil; in.standIns {
		dir, err := os.MkdirTemp("", "reseal-check")
		if err != nil {
			return cmp.Or(g.err(), err)
		}
		g.closers = append(g.closers, func() error { return os.RemoveAll(dir) })
		for i, b := range backEnds {
			backEnds[i].url = "sqlite:" + filepath.Join(dir, fmt.Sprint(i))
			g.when(b.storage && strings.HasPrefix(strings.ToLower(b.url), "gossip:"), b.at, notDatabase)
		}
	}
	for _, b := range backEnds {
		s, closer, err := shareurl.Open(ctx, b.url, config.Keys)
		if err != nil {
			return fmt.Errorf("%s: %w: %w", g.place(b.at), ErrBackEnd, err)
		}
		g.closers = append(g.closers, closer.Close)
		if database, ok := s.(store.Sessions); b.storage {
			config.Storage.Store = database
			g.when(!ok, b.at, notDatabase)
		} else {
			config.Sharing.Stores = append(config.Sharing.Stores, s)
		}
	}
	m, err := reseal.New(config)
	switch {
	case err != nil && !strings.Contains(err.Error(), "reseal: Config."):
		return cmp.Or(g.err(), fmt.Errorf("%w: %w", ErrBackEnd, err))
	case err != nil:
		g.blame("session", err, map[string]string{"trusted_proxies": "trusted_proxies", "sharing.stores": "share", "bridge": "shibboleth"})
		return g.err()
	}
	g.m, g.closers = m, append(g.closers, m.Close)
	return nil
}

const notDatabase = "is not a database; give the URL of one, and put gossip under share"

func (g *gateway) backEnds() (all []backEnd) {
	if !g.has("share") && strings.TrimSpace(g.getenv(shareurl.Variable)) != "" {
		g.Share, g.given["share[0]"] = []backEndURL{{secret: secret{Env: shareurl.Variable}}}, "$"+shareurl.Variable
	}
	for i, b := range g.Share {
		for _, url := range g.revealURLs(element("share", i), b) {
			all = append(all, backEnd{at: element("share", i), url: url})
		}
	}
	const storage = "session.storage.store"
	for i, url := range g.revealURLs(storage, g.Session.Storage.Store) {
		g.when(i > 0, storage, "has several URLs; give one")
		all = append(all, backEnd{storage, url, true})
	}
	for _, b := range all {
		g.failed(b.at, shareurl.Check(b.url))
	}
	return all
}

// sessionConfig returns no Keys after a mistake in them.
func (g *gateway) sessionConfig(ctx context.Context, in surroundings) reseal.Config {
	s := &g.Session
	switch {
	case g.has("shibboleth"):
		g.when(g.Keys != "", "keys", "has no effect, since Shibboleth's configuration names the keys; remove it")
		g.joinShibboleth(ctx)
	case in.ring != nil:
		s.Keys = in.ring
	case g.Keys == "" && g.getenv(KeysVariable) != "":
		var err error
		s.Keys, err = keys.FromEnv(KeysVariable, keys.WithLogger(g.logger))
		g.failed("keys", err)
	case g.Keys == "":
		g.wrong("keys", "is missing; make a key file with `reseal keys init sealer.keys`, and give every node a copy, or set $"+KeysVariable)
	default:
		if ring, err := keys.Watch(string(g.Keys), keys.WithLogger(g.logger)); errors.Is(err, os.ErrNotExist) {
			g.wrong("keys", "names no file; make one with `reseal keys init FILE`, or correct the path")
		} else if !g.failed("keys", textfile.WithoutPath(err)) {
			s.Keys, g.closers = ring, append(g.closers, ring.Close)
		}
	}
	c := s.Config
	c.TrustedProxies, c.Storage, c.Logger, c.Now, c.OnEvent = g.TrustedProxies, s.Storage.Storage, g.logger, in.now, g.onEvent
	if !g.has("session.persisted_attributes") && !c.DisableRecovery {
		c.PersistedAttributes = []string{"*"} // A login keeps only those that are needed.
	}
	if g.public.Scheme == "http" && !c.Cookie.PlainHTTP {
		c.Cookie.PlainHTTP = true
		g.when(!isLoopback(g.public.Host), "url", "is not https, so anyone on the network could take a session; use https, or set session.cookie.plain_http")
	}
	c.Device, c.Passive = s.Device.Device, g.isPassive
	if g.BindDevice {
		c.Device.Protocol, c.Device.Path = device.Credentials(), ownPath+"/device"
		g.when(c.Cookie.PlainHTTP, "bind_device", "needs HTTPS, since browsers bind no session without it; give an https url")
	} else {
		g.when(g.has("session.device"), "session.device", "has no effect without bind_device; set that, or remove it")
	}
	if g.err() != nil {
		c.Device = reseal.Device{} // whose mistakes would be named twice
	}
	if s.Channel != "" {
		c.Channel = reseal.ClientCertificate
		g.when(s.Channel != "client_certificate", "session.channel", "takes only client_certificate")
		g.when(g.TLS.ClientCA == "", "session.channel", "needs clients' certificates; give tls.client_ca")
	}
	return c
}

// joinShibboleth takes the keys from their configuration, and the session settings that ours lacks.
func (g *gateway) joinShibboleth(ctx context.Context) {
	given := g.Shibboleth
	if given.Config == "" {
		g.wrong("shibboleth.config", "is missing; give the path of shibboleth2.xml")
		return
	}
	setup, err := shibboleth.Load(ctx, string(given.Config), shibboleth.Options{
		ApplicationID: given.ApplicationID, Export: given.Export, AllowPlainHTTP: given.AllowPlainHTTP, BackingDir: string(given.BackingDir), Logger: g.logger,
	})
	if g.failed("shibboleth.config", err) {
		return
	}
	g.closers = append(g.closers, setup.Close)
	for _, line := range setup.Ignored {
		g.logger.Warn("gateway: a setting of Shibboleth's is not honoured exactly", slog.String("setting", line))
	}
	for _, name := range []string{"domain", "path", "plain_http"} {
		g.when(g.has("session.cookie."+name), "session.cookie."+name, "must agree with Shibboleth's cookieProps; set it there, and remove it here")
	}
	inherit(&g.origins, "session", &g.Session, sessionSettings{Config: setup.Config})
	g.Session.Keys, g.Session.Bridge = setup.Config.Keys, setup.Config.Bridge
}

func (g *gateway) onEvent(e reseal.Event) {
	for _, a := range g.applications {
		a.users.OnEvent(e)
	}
	if e.Session == nil || e.Session.Anonymous() || e.Uncertain || e.Remote {
		return
	}
	who := func() *slog.Logger {
		return g.logger.With(slog.String("issuer", e.Session.Issuer()), slog.String("subject", e.Session.Subject()), slog.String("handle", e.Session.Handle()))
	}
	switch e.Kind {
	case reseal.Created:
		who().Info("gateway: logged in")
	case reseal.Ended:
		who().Info("gateway: session ended", slog.String("how", string(e.Ending)))
	default:
	}
}
