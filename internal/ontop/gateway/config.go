package gateway

import (
	"log/slog"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/upstream"
)

// These types are the configuration file. A field's name there is its name here in
// snake_case, so a struct that embeds a package's Config offers all its plain settings.
// A field of the same name replaces one that a file cannot hold, or hides it.

type settings struct {
	Listen, URL    string
	Keys           file
	Share          []backEndURL
	TrustedProxies []string
	TLS            struct{ Certificate, Key, ClientCA file }

	Providers     []provider
	SAML          samlService
	Shibboleth    shibbolethCluster
	AfterLogout   string
	ReplayForms   bool
	ForgetIDToken bool

	rules   // of "/", and so of every route that says nothing else
	Routes  []routeSettings
	Headers map[string]string

	BindDevice bool
	Session    sessionSettings
	Private    struct {
		Listen     string
		AdminToken secret
	}
	Log struct {
		Level          slog.Level
		JSON, Requests bool
	}
	Stop struct{ Drain, Timeout time.Duration }
}

// A hidden field is not a setting.
type hidden struct{}

// A file is a path, which counts from the folder of the configuration file.
type file string

type provider struct {
	Name, Title string
	OIDC        *oidcProvider
	SAML        *samlProvider
	Attributes  map[string][]string // the provider's names for each, in order of preference
	MailDomains []string
}

type oidcProvider struct {
	oidc.Provider
	Name, Title  hidden
	ClientSecret secret
	PrivateKey   file
}

type samlProvider struct {
	saml.Provider
	Name, Title  hidden
	MetadataFile file
}

type samlService struct {
	EntityID         string
	Certificate, Key file
}

type shibbolethCluster struct {
	Config, BackingDir     file
	ApplicationID          string
	Export, AllowPlainHTTP bool
}

type routeSettings struct {
	Host, Path    string
	Public, Exact bool
	rules
}

// rules are what a route inherits from the one around it.
type rules struct {
	Allow allowList
	reseal.Policy
	PassToken bool
	Passive   bool
	Upstream  *upstreamSettings
}

type upstreamSettings struct {
	upstream.Config
	Name, Headers, ReverseProxy hidden
	CA                          file
}

type sessionSettings struct {
	reseal.Config
	TrustedProxies hidden // at the top
	Channel        string
	Device         struct {
		reseal.Device
		Path hidden
	}
	Storage struct {
		reseal.Storage
		Store backEndURL
	}
}
