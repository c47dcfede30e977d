package manual

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

const markup, markupAsText = "<b>tea</b>", "&lt;b&gt;tea&lt;/b&gt;"

func TestTheCartSurvivesClosingTheBrowserAndLogin(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	site, node := serve(t, "docs/howto/cart.md")
	const cart = "<ul><li>milk</li><li>" + markupAsText + "</li></ul>"
	b := newBrowser(t)
	assert.Contains(t, b.get(site).body, "Log in")
	assert.Empty(t, b.cookies, "a visitor who only looks")

	b.submit(site+"/add", "item=milk")
	assert.Contains(t, b.submit(site+"/add", "item="+url.QueryEscape(markup)), cart)
	b.reopen()
	node.Restart()
	assert.Contains(t, b.get(site).body, cart)

	otherSite := b.clone()
	otherSite.header.Set("Sec-Fetch-Site", "cross-site")
	for _, path := range []string{"/add", "/login", "/logout"} {
		assert.Equal(t, http.StatusForbidden, otherSite.post(site+path, "item=x&user=x").status, path)
	}
	assert.Contains(t, b.post(site+"/add", "item="+strings.Repeat("x", 200<<10)).body, "too large")

	b.changeNetwork()
	assert.Contains(t, b.get(site).body, cart)
	assert.Contains(t, b.submit(site+"/login", "user=ada"), cart)
	b.reopen()
	node.Restart()
	assert.Regexp(t, "(?s)"+cart+".*Log out ada", b.get(site).body)
	assert.Contains(t, b.submit(site+"/add", "item=rice"), "<li>rice</li>")
	assert.Regexp(t, "(?s)<ul></ul>.*Log in", b.submit(site+"/logout", ""))
}

func TestTheDevicesPageListsAndSignsOut(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	site, node := serve(t, "docs/howto/devices.md")
	own := regexp.MustCompile(`(?s)\(this device\).*?value="(.*?)"`)
	login := func(user, agent string) (b *browser, handle string) {
		b = newBrowser(t)
		b.header.Set("User-Agent", agent)
		match := own.FindStringSubmatch(b.submit(site+"/login", "user="+user))
		require.NotNil(t, match)
		return b, "handle=" + url.QueryEscape(match[1])
	}
	laptop, _ := login("ada", "Laptop")
	phone, phoneHandle := login("ada", "Phone")
	tablet, _ := login("ada", markup)
	bob, _ := login("bob", "Desktop")

	node.Restart()
	page := laptop.get(site).body
	for _, label := range []string{"Laptop (this device), since", "Phone, since", markupAsText + ", since"} {
		assert.Contains(t, page, label)
	}
	assert.NotContains(t, page, "Desktop")

	bob.submit(site+"/sign-out", phoneHandle)
	assert.Equal(t, http.StatusOK, phone.get(site).status, "another user cannot sign the phone out")
	assert.NotContains(t, laptop.submit(site+"/sign-out", phoneHandle), "Phone")
	assert.Equal(t, http.StatusUnauthorized, phone.get(site).status)
	assert.Equal(t, http.StatusOK, tablet.get(site).status)

	assert.Contains(t, laptop.post(site+"/sign-out-everywhere", "").body, "Log in")
	node.Restart()
	for _, b := range []*browser{laptop, phone, tablet} {
		assert.Equal(t, http.StatusUnauthorized, b.get(site).status)
	}
	assert.Equal(t, http.StatusOK, bob.get(site).status)
}

func TestARememberedLoginOutlastsTheBrowserAndTheNetwork(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	site, node := serve(t, "docs/howto/remember-me.md")
	forgotten, phone := newBrowser(t), newBrowser(t)
	assert.Contains(t, forgotten.submit(site+"/login", "user="+url.QueryEscape(markup)), "Hello, "+markupAsText)
	forgotten.reopen()
	assert.Contains(t, forgotten.get(site).body, "Remember me")
	refused := forgotten.get(site + "/billing")
	assert.Equal(t, http.StatusUnauthorized, refused.status)
	assert.Contains(t, refused.body, "Remember me")

	phone.submit(site+"/login", "user=ada&remember=on")
	phone.reopen()
	phone.changeNetwork()
	node.Restart()
	assert.Contains(t, phone.get(site).body, "Hello, ada")
	assert.Equal(t, answer{http.StatusOK, "Your invoices\n"}, phone.get(site+"/billing"))

	stolen := phone.clone()
	phone.submit(site+"/logout", "")
	node.Restart()
	assert.NotContains(t, stolen.get(site).body, "Hello")
}

func TestPollingAndStreamsFollowTheSession(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	const page, idle = "docs/howto/polling.md", 3 * time.Second
	site, _ := serve(t, page, "-idle", idle.String())
	login := func(user string) *browser {
		b := newBrowser(t)
		b.submit(site+"/login", "user="+user)
		return b
	}
	rest := func(stream io.Reader) string {
		text, err := io.ReadAll(stream)
		require.NoError(t, err)
		return string(text)
	}
	ctx, cancel := context.WithTimeout(t.Context(), testproc.Patience)
	defer cancel()

	// The typist logs in first, and so would be the first to go idle without Touch.
	typist := login("ada")
	chat, _, err := websocket.Dial(ctx, site+"/chat", &websocket.DialOptions{HTTPClient: typist.client()}) //nolint:bodyclose // Dial owns the body
	require.NoError(t, err)
	defer func() { _ = chat.CloseNow() }()
	absent := login("bob")
	events := absent.open(http.MethodGet, site+"/events", "")
	defer events.Body.Close()

	await(t, "the session that only polls is idle", func() bool {
		require.NoError(t, chat.Write(ctx, websocket.MessageText, []byte("hello")))
		_, echo, err := chat.Read(ctx)
		require.NoError(t, err)
		require.Equal(t, "hello", string(echo))
		return absent.get(site+"/unread").status == http.StatusUnauthorized
	})
	assert.Equal(t, answer{http.StatusOK, "0\n"}, typist.get(site+"/unread"))

	typistsEvents := typist.open(http.MethodGet, site+"/events", "")
	defer typistsEvents.Body.Close()
	typist.submit(site+"/logout", "")
	assert.Contains(t, rest(typistsEvents.Body), "event: ended\ndata: revoked\n")
	_, _, err = chat.Read(ctx)
	require.Error(t, err)
	require.NoError(t, ctx.Err(), "the logout closes the WebSocket")
	assert.Contains(t, rest(events.Body), "data: tick\n\n"+blocks(t, page, "text")[0])
}
