package shibboleth

import (
	"cmp"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/internal/shibcookie"
	"github.com/reseal-go/reseal/internal/xmltree"
	"github.com/reseal-go/reseal/keys"
)

// A configFile is what a shibboleth2.xml says of sessions.
type configFile struct {
	findings
	config reseal.Config
	sp     SP
	sealer sealer
}

// A sealer says where the keys are.
type sealer struct {
	static   *keys.Key
	path     string // the key file, or the backing file of url
	url      *url.URL
	interval time.Duration
}

// parseConfig does no I/O, and reports every fault at once.
func parseConfig(data []byte) (*configFile, error) {
	data, err := xmltree.ToUTF8(data)
	if err != nil {
		return nil, err
	}
	root, err := xmltree.Parse(data)
	if err != nil {
		return nil, err
	}
	if root.Name != "SPConfig" {
		return nil, errors.New("the root element is not SPConfig; give the path of shibboleth2.xml")
	}
	f := new(configFile)
	f.config.ClockSkew = cmp.Or(f.sectionOf("SPConfig", root).seconds("clockSkew", 3*time.Minute), reseal.Off)
	application := f.section(root, "ApplicationDefaults")
	f.readApplication(application)
	f.readSessions(f.section(application.element, "Sessions"))
	f.readCache(f.section(root, "SessionCache"), root)
	f.readSealer(f.section(root, "DataSealer"))
	f.readRequestMap(root.Child("RequestMapper"))
	return f, errors.Join(f.faults...)
}

func (f *configFile) readApplication(s section) {
	f.sp.ApplicationID = s.text("id")
	if f.sp.EntityID = s.text("entityID"); f.sp.EntityID == "" {
		f.fail(s.path("entityID"), "is missing")
	}
	if s.text("REMOTE_USER") != "" {
		f.ignore(s.path("REMOTE_USER"), "the subject is the NameID; read the attribute with Session.Get")
	}
	if s.text("sessionHook") != "" {
		f.ignore(s.path("sessionHook"), "use Config.OnEvent")
	}
	if s.element.Child("Notify") != nil {
		f.ignore(s.name+"/Notify", "a logout here notifies nobody; use Config.OnEvent")
	}
	for _, name := range [...]string{"ApplicationOverride", "ExternalApplicationOverrides"} {
		if s.element.Child(name) != nil {
			f.ignore(s.name+"/"+name, "only the default application is read; describe another to Join")
		}
	}
}

func (f *configFile) readSessions(s section) {
	f.sp.CookieName = s.text("cookieName")
	f.sp.Lifetime = cmp.Or(s.seconds("lifetime", 0), shibcookie.DefaultLifetime)
	f.config.Lifetime = f.sp.Lifetime
	f.config.IdleTimeout = cmp.Or(s.seconds("timeout", time.Hour), reseal.Off)
	f.config.Address.Disabled = !s.flag("consistentAddress", true)
	f.readCookie(s)
	if s.flag("checkAddress", true) && s.text("checkAddress") != "" {
		f.ignore(s.path("checkAddress"), "it concerns the assertion, which the node that logs in checks")
	}
	if s.flag("sameSiteFallback", false) {
		f.ignore(s.path("sameSiteFallback"), "the fallback cookies are read and deleted, but not written")
	}
	if s.number("cookieLifetime", 0) > 0 {
		f.ignore(s.path("cookieLifetime"), "our cookies go when the browser closes, and the time of last use with them; see Config.Remember")
	}
	s.reportRest("it applies on Shibboleth nodes only")
}

var sameSites = map[string]http.SameSite{"lax": http.SameSiteLaxMode, "strict": http.SameSiteStrictMode, "none": http.SameSiteNoneMode}

// readCookie gives our cookies the scope of theirs: a request with ours alone
// looks like their logout.
func (f *configFile) readCookie(s section) {
	c, props, sameSite := &f.config.Cookie, s.text("cookieProps"), s.text("sameSiteSession")
	c.PlainHTTP = props != "https"
	if props == "http" || props == "https" {
		props = ""
	}
	for prop := range strings.SplitSeq(props, ";") {
		name, value, _ := strings.Cut(prop, "=")
		name, value = strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
		switch name {
		case "", "httponly":
		case "secure":
			c.PlainHTTP = false
		case "partitioned":
			c.Partitioned = true
		case "path":
			c.Path = value
		case "domain":
			c.Domain = strings.TrimPrefix(value, ".")
		case "samesite":
			sameSite = cmp.Or(sameSite, value)
		default:
			f.ignore(s.path("cookieProps"), "only Path, Domain, Secure, HttpOnly, SameSite and Partitioned are honoured")
		}
	}
	if props != "" && c.Path == "" {
		f.ignore(s.path("cookieProps"), "it has no path, so / is assumed; add one")
	}
	switch c.SameSite = sameSites[strings.ToLower(sameSite)]; {
	case c.SameSite == 0 && sameSite != "":
		f.fail(s.path("sameSiteSession"), "or the SameSite of cookieProps is not Lax, Strict or None")
	case c.SameSite == http.SameSiteNoneMode && c.PlainHTTP:
		c.SameSite = 0
		f.ignore(s.path("sameSiteSession"), `browsers drop SameSite=None without Secure; set cookieProps="https"`)
	}
}

func (f *configFile) readCache(s section, root *xmltree.Element) {
	c := &f.config
	if kind := s.text("type"); kind != "" && kind != "StorageService" {
		f.ignore(s.path("type"), "only the StorageService cache writes recovery cookies")
	}
	s.text("StorageService")
	if slices.ContainsFunc(root.All("StorageService"), func(e *xmltree.Element) bool { return e.Attribute("type") != "Memory" }) {
		f.ignore("StorageService", "their database is not read; see Config.Sharing and Config.Storage")
	}
	if c.PersistedAttributes = s.list("persistedAttributes"); len(c.PersistedAttributes) == 0 {
		f.ignore(s.path("persistedAttributes"), "it is missing, so their nodes write no cookie to recover; list at least one attribute")
	} else if slices.Contains(c.PersistedAttributes, "*") {
		c.PersistedAttributes = slices.DeleteFunc(c.PersistedAttributes, func(name string) bool { return name == "*" })
		f.ignore(s.path("persistedAttributes"), "* is no wildcard to Shibboleth, and is left out")
	}
	c.CacheAllowance = s.seconds("cacheAllowance", 0)
	c.Index = reseal.Index{MaxPerSubject: s.number("reverseIndexMaxSize", 0), Exclude: s.list("excludeReverseIndex")}
	if !s.flag("maintainReverseIndex", true) {
		c.Index = reseal.Index{Disabled: true}
	}
	if networks := s.list("unreliableNetworks"); !c.Address.Disabled {
		c.UnreliableNetworks = networks
		if _, err := cidr.ParseNetworks(networks); err != nil {
			f.fail(s.path("unreliableNetworks"), "has a fault: "+err.Error())
		}
	}
	s.reportRest("Reseal's cache has no such setting")
}

func (f *configFile) readSealer(s section) {
	switch kind := s.text("type"); {
	case s.element == nil:
		f.fail(s.name, `is missing; session recovery needs one, such as <DataSealer type="Versioned" path="sealer.keys"/>`)
	case kind == "Static":
		material, err := base64.StdEncoding.DecodeString(strings.Join(s.list("key"), ""))
		if err != nil {
			f.fail(s.path("key"), "is not standard base64")
		} else if f.sealer.static, err = keys.NewKey(cmp.Or(s.text("name"), "static"), material); err != nil {
			f.fail(s.path("key"), "or its name has a fault: "+err.Error())
		}
	case kind != "Versioned":
		f.fail(s.path("type"), "is neither Static nor Versioned")
	case s.text("path") != "":
		f.sealer.path = s.text("path")
		if !s.flag("reloadChanges", true) {
			f.ignore(s.path("reloadChanges"), "the key file is always followed")
		}
	default:
		f.readURL(s)
	}
	s.reportRest("it plays no part in loading these keys")
}

func (f *configFile) readURL(s section) {
	u, err := url.Parse(s.text("url"))
	// A password with a slash in it would pass for a host and a path, and show in errors.
	if err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" || u.User == nil && strings.Contains(s.text("url"), "@") {
		f.fail(s.name, "needs a path, or an http or https url in which any password and @ are percent-encoded")
	}
	f.sealer = sealer{url: u, path: s.text("backingFilePath"), interval: cmp.Or(s.seconds("reloadInterval", 0), time.Minute)}
	if f.sealer.path == "" && s.text("url") != "" {
		f.fail(s.path("backingFilePath"), "is missing; a url needs one")
	}
}

// readRequestMap looks for the few settings there that bear on sessions.
func (f *configFile) readRequestMap(e *xmltree.Element) {
	if e == nil {
		return
	}
	if e.Attribute("REMOTE_ADDR") != "" {
		f.ignore("RequestMapper//@REMOTE_ADDR", "set Config.TrustedProxies and Config.Address.Header")
	}
	if id := e.Attribute("applicationId"); id != "" && id != "default" {
		f.ignore("RequestMapper//@applicationId", "only the default application is read; describe another to Join")
	}
	if e.Attribute("requireSession") != "" || strings.HasPrefix(e.Name, "AccessControl") {
		f.ignore("RequestMapper", "no route is guarded by it; use Manager.Require")
	}
	for _, child := range e.Children {
		f.readRequestMap(child)
	}
}
