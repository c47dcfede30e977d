package gateway

import (
	"cmp"
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/signon"
)

// SecretVariable holds the client secret of an only OpenID provider, if no other is given.
const SecretVariable = "RESEAL_OIDC_CLIENT_SECRET"

// logins are the adapters' settings, but for the URL that each site gives them.
type logins struct {
	oidc oidc.Config
	saml saml.Config
	// These say where the settings of each are, for [origins.blame].
	oidcPaths, samlPaths map[string]string
}

func (g *gateway) prepareLogins(tables map[string]table) logins {
	after := cmp.Or(g.AfterLogout, loggedOutPath)
	reader := g.newAttributeReader(tables)
	l := logins{
		oidc: oidc.Config{OnLogin: reader.fromClaims, AfterLogout: after, ReplayForms: g.ReplayForms, Logger: g.logger},
		saml: saml.Config{
			OnLogin: reader.fromAssertion, AfterLogout: after, ReplayForms: g.ReplayForms, Logger: g.logger,
			EntityID: g.SAML.EntityID, Attributes: map[string]string{},
		},
		oidcPaths: map[string]string{}, samlPaths: map[string]string{"key": "saml.key"},
	}
	if len(g.Providers) == 0 {
		g.wrong("providers", "is missing; give --oidc-issuer and --oidc-client-id, or providers in a file")
	}
	g.when(!strings.HasPrefix(after, "/") && !strings.Contains(after, "://"), "after_logout", "takes a path or a whole URL, such as /goodbye")
	for path := range g.flags {
		g.when(len(g.Providers) > 1 && strings.HasPrefix(path, "providers") && g.isFlag(path), path, "does not say which of the providers it means; put the setting in the file")
	}
	for i, p := range g.Providers {
		at := element("providers", i)
		g.when(p.Name == "" && len(g.Providers) > 1, at+".name", "is missing; give each of several providers a name, such as staff")
		for j, domain := range p.MailDomains {
			g.checkDomain(element(at+".mail_domains", j), domain)
		}
		switch {
		case (p.OIDC == nil) == (p.SAML == nil):
			g.wrong(at, "needs either oidc or saml; give one of them")
		case p.OIDC != nil:
			locate(l.oidcPaths, len(l.oidc.Providers), at, "oidc")
			l.oidc.Providers = append(l.oidc.Providers, g.oidcProvider(at+".oidc", p))
		default:
			locate(l.samlPaths, len(l.saml.Providers), at, "saml")
			idp := p.SAML.Provider
			g.when(hasUser.MatchString(idp.MetadataURL), at+".saml.metadata_url", noUser)
			idp.Name, idp.Title, idp.MetadataFile = p.Name, p.Title, string(p.SAML.MetadataFile)
			l.saml.Providers = append(l.saml.Providers, idp)
		}
	}
	for _, t := range tables {
		for _, rt := range t {
			l.oidc.KeepTokens = l.oidc.KeepTokens || rt.PassToken
			g.when(g.has(join(rt.at, "pass_token")) && rt.PassToken && len(l.oidc.Providers) == 0 && len(g.Providers) > 0,
				join(rt.at, "pass_token"), "needs an OpenID provider, since SAML has no access token; remove it")
		}
	}
	l.oidc.LogoutWhenRevoked, l.oidc.KeepIDToken = l.oidc.KeepTokens, !g.ForgetIDToken
	if len(l.saml.Providers) > 0 {
		l.saml.Key, l.saml.Certificate = g.samlPair()
	}
	g.when(len(l.saml.Providers) == 0 && g.has("saml"), "saml", "has no effect without a SAML provider; add one to providers, or remove it")
	g.when(len(l.saml.Providers) == 0 && g.has("shibboleth"), "shibboleth", "needs the cluster's identity provider; add it to providers, with saml")
	return l
}

func locate(paths map[string]string, index int, at, protocol string) {
	paths[element("providers", index)] = join(at, protocol)
	paths[element("providers", index)+".name"] = join(at, "name")
}

func (c *Config) oidcProvider(at string, given provider) oidc.Provider {
	p := given.OIDC.Provider
	p.Name, p.Title, p.ClientSecret = given.Name, given.Title, c.reveal(at+".client_secret", given.OIDC.ClientSecret)
	if path := given.OIDC.PrivateKey; path != "" {
		var err error
		p.PrivateKey, err = readPrivateKey(path)
		c.failed(at+".private_key", err)
	} else if others := slices.ContainsFunc(c.Providers, func(o provider) bool { return o.OIDC != nil && o.OIDC != given.OIDC }); p.ClientSecret == "" && !others {
		p.ClientSecret = strings.TrimSpace(c.getenv(SecretVariable))
	}
	c.when(hasUser.MatchString(p.Issuer), at+".issuer", noUser)
	c.doubt(p.ClientSecret == "" && p.PrivateKey == nil, at+".client_id", "has no secret, which suits only a public client; set $"+SecretVariable+" or client_secret")
	return p
}

var hasUser = regexp.MustCompile(`^[^/]*//[^/]*@`)

const noUser = "has a user's name, which would reach the log; remove it"

func readPEM(path file) ([]byte, error) {
	data, err := textfile.Read(string(path))
	return []byte(textfile.Plain(data)), err
}

func readPrivateKey(path file) (crypto.Signer, error) {
	text, err := readPEM(path)
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if key, err := x509.ParsePKCS8PrivateKey(block.Bytes); err == nil {
			if signer, ok := key.(crypto.Signer); ok {
				return signer, nil
			}
		} else if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
			return key, nil
		} else if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
			return key, nil
		}
	}
	return nil, cmp.Or(err, errors.New("the file has no private key; give one in PEM, without a passphrase"))
}

func readPair(certificate, key file) (tls.Certificate, error) {
	certificateText, errCertificate := readPEM(certificate)
	keyText, errKey := readPEM(key)
	if err := cmp.Or(errCertificate, errKey); err != nil {
		return tls.Certificate{}, err
	}
	pair, err := tls.X509KeyPair(certificateText, keyText)
	if err != nil {
		return pair, fmt.Errorf("%w; give a certificate and its key in PEM, without a passphrase", err)
	}
	return pair, nil
}

func (c *Config) samlPair() (crypto.Signer, *x509.Certificate) {
	if c.SAML.Certificate == "" || c.SAML.Key == "" {
		c.wrong("saml", "needs certificate and key; make them with `openssl req -x509 -newkey rsa:3072 -nodes -days 3650 -subj /CN=sp -keyout sp.key -out sp.crt`")
		return nil, nil
	}
	pair, err := readPair(c.SAML.Certificate, c.SAML.Key)
	if c.failed("saml", err) {
		return nil, nil
	}
	key, _ := pair.PrivateKey.(crypto.Signer)
	return key, pair.Leaf
}

// connect gives a site its adapters, and reports whether it could.
func (s *site) connect(l logins) bool {
	var parties []signon.Party
	l.oidc.URL, l.saml.URL = s.origin+ownPath, s.origin+ownPath
	var err error
	if len(l.oidc.Providers) > 0 {
		if s.oidc, err = oidc.New(s.m, l.oidc); err != nil {
			s.blame("", err, l.oidcPaths)
		}
		parties = append(parties, s.oidc)
	}
	if len(l.saml.Providers) > 0 && l.saml.Key != nil {
		if s.saml, err = saml.New(s.m, l.saml); err != nil {
			s.blame("", err, l.samlPaths)
		}
		parties = append(parties, s.saml)
	}
	if s.err() != nil {
		return false
	}
	var names []string
	for _, p := range s.Providers {
		names = append(names, p.Name)
	}
	if s.flow, err = signon.Join(names, parties...); err != nil {
		s.blame("", errors.New("gateway: Config."+err.Error()), nil)
		return false
	}
	for i, p := range s.flow.Providers {
		s.issuers[p.Issuer] = &s.Providers[i]
	}
	return true
}

// checkProviders contacts each provider once, so that a wrong address shows at start.
func (s *site) checkProviders(ctx context.Context) (err error) {
	if s.oidc != nil {
		err = s.oidc.Check(ctx)
	}
	if s.saml != nil {
		err = errors.Join(err, s.saml.Check(ctx))
	}
	return err
}

// An Address is one that a provider must be told.
type Address struct {
	Provider string `json:"provider,omitempty"`
	Use      string `json:"use"`
	URL      string `json:"url"`
}

func (g *gateway) addresses() (all []Address) {
	for _, host := range slices.Sorted(maps.Keys(g.sites)) {
		origin := g.sites[host].origin
		for _, p := range g.Providers {
			add := func(use, route string) {
				all = append(all, Address{p.Name, use, strings.TrimSuffix(origin+ownPath+"/"+route+"/"+p.Name, "/")})
			}
			if p.SAML != nil {
				add("metadata", "metadata")
				continue
			}
			add("redirect_uri", "callback")
			if host == hostName(g.public.Host) { // One message ends the sessions of all hosts.
				add("backchannel_logout_uri", "backchannel-logout")
			}
			after := cmp.Or(g.AfterLogout, loggedOutPath)
			if strings.HasPrefix(after, "/") {
				after = origin + after
			}
			all = append(all, Address{p.Name, "post_logout_redirect_uri", after})
		}
	}
	return all
}
