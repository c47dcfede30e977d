package shibboleth

import (
	"cmp"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie/xmltree"
	"github.com/reseal-go/reseal/keys"
)

// The most that packages reseal and keys take.
const (
	maxDuration   = 400 * 24 * time.Hour
	maxPerSubject = 50_000_000
	maxCookiePath = 256
	maxMaterial   = 1024
)

// A configFile is what a shibboleth2.xml says of sessions.
type configFile struct {
	findings
	config reseal.Config
	sp     SP
	sealer sealer

	noBridge, noExport bool
}

// A sealer says where the keys are.
type sealer struct {
	static   *keys.Key
	path     string // the key file, or the backing file of url
	url      *url.URL
	interval time.Duration
}

// parseConfig does no I/O, and reports every fault at once.
func parseConfig(data []byte, applicationID string) (*configFile, error) {
	root, err := xmltree.ParseFile(data)
	if err != nil {
		return nil, err
	}
	if root.Name != "SPConfig" {
		return nil, errors.New("the root element is not SPConfig; give the path of shibboleth2.xml")
	}
	f := new(configFile)
	f.config.ClockSkew = cmp.Or(f.sectionOf("SPConfig", root).seconds("clockSkew", 3*time.Minute), reseal.Off)
	application, sessions := f.application(root, applicationID)
	f.readApplication(application)
	f.readSessions(sessions)
	f.readCache(f.section(root, "SessionCache"), root)
	f.readSealer(f.section(root, "DataSealer"))
	f.readRequestMap(root.Child("RequestMapper"))
	return f, errors.Join(f.faults...)
}

func (f *configFile) readApplication(s section) {
	f.sp.ApplicationID = s.text("id")
	if f.sp.EntityID = s.verbatim("entityID"); s.text("entityID") == "" {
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
			f.ignore(s.name+"/"+name, "one application is read at a time; see Options.ApplicationID")
		}
	}
}

func (f *configFile) readSessions(s section) {
	if f.sp.CookieName = s.verbatim("cookieName"); !validSuffix(f.sp.suffix()) {
		f.dropBridge(s.path("cookieName"), "it, or else the entityID, makes no valid cookie name", "set it to a short word")
	}
	f.config.Lifetime = cmp.Or(s.seconds("lifetime", 0), shibcookie.DefaultLifetime)
	// Uncut, or their logins would seem to be in the future.
	f.sp.Lifetime = cmp.Or(time.Duration(s.number("lifetime", 0))*time.Second, shibcookie.DefaultLifetime)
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

// dropBridge is for cookies that net/http cannot write. A browser would keep them
// after a logout, and be let in again by a node that has no record of it.
func (f *configFile) dropBridge(setting, why, fix string) {
	f.noBridge = true
	f.ignore(setting, why+"; a logout here could not delete their cookies, so no session is shared with their nodes; "+fix)
}

var sameSites = map[string]http.SameSite{"lax": http.SameSiteLaxMode, "strict": http.SameSiteStrictMode, "none": http.SameSiteNoneMode}

// readCookie gives our cookies the scope of theirs: a request with ours alone
// looks like their logout.
func (f *configFile) readCookie(s section) {
	c, props, sameSite := &f.config.Cookie, s.verbatim("cookieProps"), ""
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
			sameSite = value
		default:
			f.ignore(s.path("cookieProps"), "only Path, Domain, Secure, HttpOnly, SameSite and Partitioned are honoured")
		}
	}
	if props != "" {
		f.checkScope(s.path("cookieProps"))
	}
	sameSite = cmp.Or(s.text("sameSiteSession"), sameSite) // the SP puts it last, where it wins
	switch c.SameSite = sameSites[strings.ToLower(sameSite)]; {
	case c.SameSite == 0 && sameSite != "":
		f.ignore(s.path("cookieProps"), "SameSite is not Lax, Strict or None, so Lax is assumed")
	case c.SameSite == http.SameSiteNoneMode && c.PlainHTTP:
		c.SameSite = 0
		f.ignore(s.path("sameSiteSession"), `browsers drop SameSite=None without Secure; set cookieProps="https"`)
	}
}

// checkScope takes out of the cookies' scope what [reseal.New] would refuse.
func (f *configFile) checkScope(setting string) {
	c := &f.config.Cookie
	switch {
	case !strings.HasPrefix(c.Path, "/"): // browsers pass over such a one
		c.Path = ""
		f.ignore(setting, "it has no path that starts with /, so / is assumed; add one")
	case len(c.Path) > maxCookiePath || strings.Contains(c.Path, " ") || (&http.Cookie{Name: "n", Path: c.Path}).Valid() != nil:
		c.Path = ""
		f.dropBridge(setting, "its path is not valid", "use up to 256 visible ASCII characters")
	}
	switch {
	case (&http.Cookie{Name: "n", Domain: c.Domain}).Valid() != nil:
		c.Domain = ""
		f.dropBridge(setting, "its domain is not valid", "give a bare host name")
	case c.Domain != "" && c.Domain != "localhost" && !strings.Contains(strings.Trim(c.Domain, "."), "."):
		c.Domain = ""
		f.ignore(setting, "browsers share no cookie across a top-level domain, so ours are for one host; remove the domain")
	}
	if c.Partitioned && c.PlainHTTP {
		c.Partitioned = false
		f.ignore(setting, "browsers drop a partitioned cookie without Secure; add that")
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
	size := s.number("reverseIndexMaxSize", 0)
	if size > maxPerSubject {
		f.ignore(s.path("reverseIndexMaxSize"), "it is cut to 50,000,000, the most that Reseal takes")
	}
	c.Index = reseal.Index{MaxPerSubject: int(min(size, maxPerSubject)), Exclude: s.list("excludeReverseIndex")}
	if !s.flag("maintainReverseIndex", true) {
		c.Index = reseal.Index{Disabled: true}
	}
	if networks := s.list("unreliableNetworks"); !c.Address.Disabled {
		c.UnreliableNetworks = f.networks(s.path("unreliableNetworks"), networks)
	}
	s.reportRest("Reseal's cache has no such setting")
}

func (f *configFile) readSealer(s section) {
	switch kind := s.text("type"); {
	case s.element == nil:
		f.fail(s.name, `is missing; session recovery needs one in the 3.0 namespace, such as <DataSealer type="Versioned" path="sealer.keys"/>`)
	case kind == "Static":
		f.readStaticKey(s)
	case kind != "Versioned":
		f.fail(s.path("type"), "is neither Static nor Versioned")
	case s.text("path") != "":
		f.sealer.path = s.text("path")
		if strings.IndexAny(s.text("reloadChanges"), "f0") == 0 { // the SP looks no further
			f.ignore(s.path("reloadChanges"), "the key file is always followed")
		}
	default:
		f.readURL(s)
	}
	s.reportRest("it plays no part in loading these keys")
}

func (f *configFile) readStaticKey(s section) {
	const defaultName = "static"
	name := cmp.Or(s.text("name"), defaultName)
	material, err := base64.StdEncoding.DecodeString(strings.Join(s.list("key"), ""))
	if err != nil {
		f.fail(s.path("key"), "is not standard base64")
		return
	}
	material = material[:min(len(material), maxMaterial)] // the SP uses no more than 32 bytes
	if f.sealer.static, err = keys.NewKey(name, material); err == nil {
		return
	}
	if f.sealer.static, err = keys.NewKey(defaultName, material); err != nil {
		f.fail(s.path("key"), "has a fault: "+err.Error())
		return
	}
	f.noExport = true // their node would delete cookies of another label
	f.ignore(s.path("name"), "it cannot be a key's label, so logins here are not exported; use a short word")
}

func (f *configFile) readURL(s section) {
	u, err := parseURL(s.text("url"))
	if err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		f.fail(s.name, "needs a path, or an http or https url in which any password is percent-encoded")
	}
	f.sealer = sealer{url: u, path: s.text("backingFilePath"), interval: time.Minute}
	if f.sealer.path == "" && s.text("url") != "" {
		f.fail(s.path("backingFilePath"), "is missing; a url needs one")
	}
	// The schema leaves this one unchecked.
	text := cmp.Or(s.text("reloadInterval"), "0")
	if n, err := strconv.ParseInt(text, 10, 32); err != nil || n < 0 {
		f.ignore(s.path("reloadInterval"), "it is not a number of seconds, so the keys are fetched every minute")
	} else {
		f.sealer.interval = cmp.Or(time.Duration(n)*time.Second, time.Minute)
	}
}

var credentials = regexp.MustCompile(`^(\w+://)([^/?#:]*):([^/?#]*)@`)

// parseURL is as lenient as the SP with the characters of a password.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if parts := credentials.FindStringSubmatch(text); err != nil && parts != nil {
		unescape := func(s string) string {
			plain, _ := url.PathUnescape(s)
			return cmp.Or(plain, s)
		}
		if u, err = url.Parse(parts[1] + text[len(parts[0]):]); err == nil {
			u.User = url.UserPassword(unescape(parts[2]), unescape(parts[3]))
		}
	}
	return u, err
}

// readRequestMap looks for the few settings there that bear on sessions.
func (f *configFile) readRequestMap(e *xmltree.Element) {
	if e == nil {
		return
	}
	if e.Name == "RequestMapper" && e.Attribute("path")+e.Attribute("url") != "" {
		f.ignore("RequestMapper", "a map in another file is not read")
	}
	if e.Attribute("REMOTE_ADDR") != "" {
		f.ignore("RequestMapper//@REMOTE_ADDR", "set Config.TrustedProxies and Config.Address.Header")
	}
	if id := e.Attribute("applicationId"); id != "" && id != cmp.Or(f.sp.ApplicationID, "default") {
		f.ignore("RequestMapper//@applicationId", "one application is read at a time; see Options.ApplicationID")
	}
	if e.Attribute("requireSession") != "" || strings.HasPrefix(e.Name, "AccessControl") {
		f.ignore("RequestMapper", "no route is guarded by it; use Manager.Require")
	}
	for _, child := range e.Children {
		f.readRequestMap(child)
	}
}
