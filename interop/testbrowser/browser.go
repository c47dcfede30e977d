// Package testbrowser drives headless Chromium for tests, against loopback only.
package testbrowser

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

// Browser is one tab of a Chromium with an empty profile. Its methods fail the
// test on any error, and take CSS selectors.
type Browser struct {
	t   testing.TB
	ctx context.Context
}

// New starts a browser that ends with the test. Without Chromium it calls
// [testproc.Missing].
func New(t testing.TB) *Browser {
	t.Helper()
	return start(t)
}

// NewBlockingCookies is [New] for a user who has blocked one host's cookies.
func NewBlockingCookies(t testing.TB, host string) *Browser {
	t.Helper()
	const block = 2
	profile := filepath.Join(t.TempDir(), "Default")
	preferences := fmt.Appendf(nil, `{"profile": {"content_settings": {"exceptions": {"cookies": {%q: {"setting": %d}}}}}}`, host+",*", block)
	require.NoError(t, os.Mkdir(profile, 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(profile, "Preferences"), preferences, 0o600))
	return start(t, chromedp.UserDataDir(filepath.Dir(profile)))
}

// NewBindingDevices is [New] with Device Bound Session Credentials, on software keys and
// with the usual quota of signatures. They need HTTPS, so it trusts one certificate.
func NewBindingDevices(t testing.TB, trusted *x509.Certificate) *Browser {
	t.Helper()
	spki := sha256.Sum256(trusted.RawSubjectPublicKeyInfo)
	return start(t, chromedp.UserDataDir(t.TempDir()),
		chromedp.Flag("enable-features", "DeviceBoundSessions,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"),
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(spki[:])))
}

func start(t testing.TB, extra ...chromedp.ExecAllocatorOption) *Browser {
	t.Helper()
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], extra, []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(findChromium(t)),
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE ::1, EXCLUDE localhost, EXCLUDE *.localhost"),
		// Chromium refuses to start as root with its sandbox on.
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.WSURLReadTimeout(testproc.Patience),
	})
	allocator, endAllocator := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, endBrowser := chromedp.NewContext(allocator)
	t.Cleanup(func() {
		// Closing gracefully lets Chromium's children finish before the profile is removed.
		closing, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		_ = chromedp.Cancel(closing)
		endBrowser()
		endAllocator()
	})
	// The first call's context owns the browser, so it cannot carry a deadline.
	watchdog := time.AfterFunc(testproc.Patience, endAllocator)
	defer watchdog.Stop()
	require.NoError(t, chromedp.Do(ctx), "start Chromium")
	return &Browser{t: t, ctx: ctx}
}

// NewTab opens another tab, which has the same cookies.
func (b *Browser) NewTab() *Browser {
	b.t.Helper()
	ctx, closeTab := chromedp.NewContext(b.ctx)
	b.t.Cleanup(closeTab)
	watchdog := time.AfterFunc(testproc.Patience, closeTab)
	defer watchdog.Stop()
	require.NoError(b.t, chromedp.Do(ctx), "open a tab")
	return &Browser{t: b.t, ctx: ctx}
}

func findChromium(t testing.TB) string {
	t.Helper()
	testproc.Slow(t)
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	testproc.Missing(t, "chromium")
	return ""
}

// Run performs any chromedp action and returns its result.
func Run[T any](b *Browser, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testproc.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	require.NoError(b.t, err)
	return result
}

// Visit loads url and returns the status of the page that it ends on.
func (b *Browser) Visit(url string) int {
	b.t.Helper()
	return b.navigate(url, chromedp.Navigate(url))
}

// Click clicks a link or submit button, waits for the page that follows, and
// returns its status.
func (b *Browser) Click(selector string) int {
	b.t.Helper()
	return b.navigate(selector, chromedp.Click(chromedp.CSS(selector)))
}

func (b *Browser) navigate(what string, trigger chromedp.Action[chromedp.Void]) int {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testproc.Patience)
	defer cancel()
	resp, err := chromedp.RunResponse(ctx, trigger)
	require.NoError(b.t, err, what)
	return int(resp.Status)
}

// Open starts to load url. Unlike [Browser.Visit], it suits pages that move on by
// themselves. Follow it with [Browser.Await].
func (b *Browser) Open(url string) {
	b.t.Helper()
	Run(b, chromedp.Evaluate[bool](markAsLeft))
	Run(b, func(ctx context.Context, _ *chromedp.Target) (page.NavigateResult, error) {
		return chromedp.Call(ctx, page.Navigate, page.NavigateParams{URL: url})
	})
}

// Press is to [Browser.Click] what [Browser.Open] is to [Browser.Visit]. It waits for a match.
func (b *Browser) Press(selector string) {
	b.t.Helper()
	b.Await(selector)
	b.Leave(fmt.Sprintf(`document.querySelector(%q).click()`, selector))
}

// Leave runs a script that leaves the page, such as history.back(). Follow it with
// [Browser.Await].
func (b *Browser) Leave(script string) {
	b.t.Helper()
	Run(b, chromedp.Evaluate[bool](fmt.Sprintf(`setTimeout(() => { %s }); %s`, script, markAsLeft)))
}

// markAsLeft keeps Await from reading a page that is about to go.
const markAsLeft = `addEventListener("pageshow", e => document.left &&= !e.persisted); document.left = true`

// Await waits, across navigations, for a loaded page with a match, and returns its text.
func (b *Browser) Await(selector string) string {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testproc.Patience)
	defer cancel()
	script := fmt.Sprintf(`document.left || document.readyState != "complete" ? [] : [...document.querySelectorAll(%q)].map(e => e.innerText)`, selector)
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if texts, err := chromedp.Run(ctx, chromedp.Evaluate[[]string](script)); err == nil && len(texts) > 0 {
			return texts[0]
		}
	}
	b.t.Fatalf("no %s at %s, which shows: %s", selector, Run(b, chromedp.Location()), b.Text("body"))
	return ""
}

// Fill replaces the value of a form field.
func (b *Browser) Fill(selector, value string) {
	b.t.Helper()
	Run(b, chromedp.SetValue(chromedp.CSS(selector), value))
}

// Text returns the rendered text of the first match on the current page, or ""
// if there is none. It does not wait.
func (b *Browser) Text(selector string) string {
	b.t.Helper()
	return Run(b, chromedp.Evaluate[string](fmt.Sprintf(`document.querySelector(%q)?.innerText ?? ""`, selector)))
}

// Cookies returns the cookies that the browser holds for the current page.
func (b *Browser) Cookies() []*network.Cookie {
	b.t.Helper()
	return Run(b, func(ctx context.Context, _ *chromedp.Target) ([]*network.Cookie, error) {
		result, err := chromedp.Call(ctx, network.GetCookies, network.GetCookiesParams{})
		return result.Cookies, err
	})
}

// Screenshot returns the whole page as a PNG of the given width.
func (b *Browser) Screenshot(width int64) []byte {
	b.t.Helper()
	Run(b, chromedp.EmulateViewport(width, 400))
	return Run(b, chromedp.FullScreenshot(100))
}
