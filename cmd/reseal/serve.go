package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/reseal-go/reseal/internal/ontop/gateway"
)

var serveCommand = &command{
	name:    "reseal serve",
	summary: "put an application behind a login, as a proxy or by forward auth",
	about: `Runs a gateway node. It logs users in at an identity provider, and passes their
requests to --upstream with the headers X-Forwarded-User, -Email and -Groups.
Without --upstream it only answers another proxy, at /reseal/auth.

The client secret comes from $` + gateway.SecretVariable + `, and the admin API's token
from $` + gateway.TokenVariable + `. A flag takes the place of the same setting in --config,
which also has routes, several providers, SAML and every session setting.`,
	examples: `reseal serve --demo
reseal serve --url https://app.example.org --keys sealer.keys --allow all \
    --oidc-issuer https://id.example.org --oidc-client-id app --upstream http://127.0.0.1:3000
reseal serve --config gateway.yaml --check`,
	exits: `0  stopped by a signal, or --check found no mistake
2  the command line is wrong
3  the settings are wrong, or an address is in use
4  a back end cannot be reached`,
	setUp: setUpServe,
}

// An arity is how many values a flag takes.
type arity int

const (
	noValue arity = iota
	oneValue
	manyValues
)

// serveFlags stand for settings of the configuration file.
var serveFlags = []struct {
	name, path, usage string
	takes             arity
}{
	{"listen", "listen", "the `HOST:PORT` to serve on (default 127.0.0.1:8080)", oneValue},
	{"url", "url", "the `URL` that users open, such as https://app.example.org", oneValue},
	{"keys", "keys", "the key `FILE`, which is read again when it changes" + keysDefault, oneValue},
	{"upstream", "upstream", "the application's `URL`; may repeat, for several servers of it", manyValues},
	{"allow", "allow", "who may enter: all, or a `RULE` such as groups=staff or domain=example.org; may repeat", manyValues},
	{"pass-token", "pass_token", "send the application a fresh access token, as a Bearer header", noValue},
	{"bind-device", "bind_device", "tie each login to a key in the browser's device, so that stolen cookies soon stop working", noValue},
	{"share", "share", "the `URL` of a back end that makes logout hold on all nodes; may repeat (default $" + shareVariable + ")", manyValues},
	{"trusted-proxy", "trusted_proxies", "the `CIDR` of a proxy in front, whose X-Forwarded-For is believed; may repeat", manyValues},
	{"oidc-issuer", "providers[0].oidc.issuer", "the OpenID provider's `URL`", oneValue},
	{"oidc-client-id", "providers[0].oidc.client_id", "the `ID` under which the provider knows the gateway", oneValue},
	{"oidc-client-secret-file", "providers[0].oidc.client_secret.file", "a `FILE` with the client secret (default $" + gateway.SecretVariable + ")", oneValue},
	{"oidc-scope", "providers[0].oidc.scopes", "a `SCOPE` to ask for; may repeat (default email and profile)", manyValues},
	{"mail-domain", "providers[0].mail_domains", "a `DOMAIN` whose addresses count as verified, and no others; may repeat", manyValues},
	{"tls-cert", "tls.certificate", "a PEM `FILE` to end TLS with, which is read again when it changes", oneValue},
	{"tls-key", "tls.key", "the PEM `FILE` of its key", oneValue},
	{"private-listen", "private.listen", "the `HOST:PORT` for /readyz, /livez, /metrics and /admin/ (default: none)", oneValue},
	{"log-requests", "log.requests", "log a line for each request", noValue},
}

func setUpServe(flags *flag.FlagSet) action {
	config := flags.String("config", "", "a YAML `FILE` with the settings")
	check := flags.Bool("check", false, "check the settings, list the addresses that the providers need, and stop")
	demo := flags.Bool("demo", false, "run a gateway with a provider and an application of its own, on loopback")
	flags.Lookup("json").Usage = "log in JSON"
	for _, f := range serveFlags {
		switch f.takes {
		case noValue:
			flags.Bool(f.name, false, f.usage)
		case oneValue:
			flags.String(f.name, "", f.usage)
		case manyValues:
			flags.Var(new(list), f.name, f.usage)
		}
	}
	return func(c *console, _ []string) error {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		context.AfterFunc(ctx, stop) // so a second one ends the process
		if *demo {
			if others := flags.NFlag() - 1; others > 1 || others == 1 && !given(flags, "listen") {
				return usageError("--demo brings its own settings; give no other flag but --listen")
			}
			return gateway.Demo(ctx, flags.Lookup("listen").Value.String(), c.out, c.err)
		}
		settings, err := gateway.Load(*config, serveSettings(c, flags), c.getenv)
		if err == nil && *check {
			err = checkServe(ctx, c, settings)
		} else if err == nil {
			err = gateway.Serve(ctx, settings, c.err)
		}
		return reportServe(c, err, *config != "")
	}
}

func serveSettings(c *console, flags *flag.FlagSet) []gateway.Flag {
	var settings []gateway.Flag
	for _, f := range serveFlags {
		setting := gateway.Flag{Name: "--" + f.name, Path: f.path}
		switch value := flags.Lookup(f.name).Value; {
		case given(flags, f.name) && f.takes == manyValues:
			setting.Values = *value.(*list)
		case given(flags, f.name):
			setting.Values = []string{value.String()}
		}
		settings = append(settings, setting)
	}
	if c.json {
		settings = append(settings, gateway.Flag{Name: "--json", Path: "log.json", Values: []string{"true"}})
	}
	return settings
}

func checkServe(ctx context.Context, c *console, settings *gateway.Config) error {
	addresses, err := gateway.Check(ctx, settings, c.err)
	if err != nil {
		return err
	}
	if c.json {
		return json.NewEncoder(c.out).Encode(map[string][]gateway.Address{"addresses": addresses})
	}
	text := "The settings are good. The identity provider, which was not contacted, needs these addresses:\n"
	for _, a := range addresses {
		text += fmt.Sprintf("  %-26s%s\n", a.Use, escape(a.URL))
	}
	return write(c.out, text)
}

// reportServe gives each mistake a line of its own.
func reportServe(c *console, err error, hasFile bool) error {
	if err == nil {
		return nil
	}
	lines := strings.Split(err.Error(), "\n")
	for _, line := range lines {
		fmt.Fprintln(c.err, "reseal:", escape(strings.ReplaceAll(line, "reseal: ", "")))
	}
	switch {
	case errors.Is(err, gateway.ErrBackEnd):
		return exitBackEnd
	case !hasFile && slices.ContainsFunc(lines, func(line string) bool { return !strings.Contains(line, ": ") }):
		fmt.Fprintln(c.err, "Run `reseal serve --help` for examples.")
		return exitUsage
	}
	return exitInput
}
