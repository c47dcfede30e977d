package virtual_test

import (
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/virtual"
)

func TestAttributesKeepAnyBytes(t *testing.T) {
	eachKind(t, virtual.Config{}, func(t *testing.T, s *site) {
		b := s.loggedIn()
		want := map[string][]string{"": {""}, "none": {}, "\x00\xff": {"b", "", "a\n", strings.Repeat("x", 300)}}
		for name, values := range want {
			s.tab(b, 0, "1", s.set(name, values...))
		}
		s.tab(b, 0, "1", s.set("gone", "x"), func(vs *virtual.Session, _ http.ResponseWriter, _ *http.Request) {
			require.NoError(t, vs.Delete("gone"))
			assert.ErrorIs(t, vs.Set("big", strings.Repeat("x", 16<<10)), reseal.ErrTooLarge)
			vs.Values("\x00\xff")[0] = "changed"
		})
		vs := s.tab(b, 0, "1").session
		assert.Equal(t, want, vs.Attributes())
		assert.Equal(t, []string{"", "\x00\xff", "none"}, vs.Names())
		assert.Equal(t, "b", vs.Get("\x00\xff"))
		assert.Empty(t, vs.Get("mail"), "nothing is inherited by default")
		assert.Empty(t, s.tab(b, 0, "2").session.Attributes())
	})
}

func TestInheritedAttributesAreWrittenInTheChild(t *testing.T) {
	s := newSite(t, virtual.Config{Inherit: true})
	b := s.loggedIn()
	s.tab(b, 0, "1", s.set("role", "c"), func(vs *virtual.Session, _ http.ResponseWriter, _ *http.Request) {
		assert.Equal(t, "user1@example.org", vs.Get("mail"))
		require.NoError(t, vs.Delete("mail"))
		assert.Equal(t, user1.Attributes, vs.Parent().Attributes())
	})
	assert.Equal(t, user1.Attributes, s.tab(b, 1, "2").session.Attributes())
	require.NoError(t, b.With(1, func(p *reseal.Session) error { return p.Set("later", "x") }))
	vs := s.tab(b, 0, "1").session
	assert.Equal(t, map[string][]string{"role": {"c"}, "later": {"x"}}, vs.Attributes())
	assert.Nil(t, vs.Values("mail"))
}

func rotate(t *testing.T, s *site, keep bool) {
	list := []*keys.Key{keys.Generate("new")}
	if keep {
		list = append(s.Ring.Snapshot().Keys(), list...)
	}
	require.NoError(t, s.Ring.Replace(list))
	s.Advance(3 * time.Minute)
}

func TestBoundSessionsFollowTheirParent(t *testing.T) {
	type browser = *resealtest.Browser
	stepUp := func(p *reseal.Session) error { return p.StepUp(reseal.Authentication{Level: 2}) }
	for name, tt := range map[string]struct {
		event func(*site, browser) error
		lasts bool
	}{
		"recovery":    {func(*site, browser) error { return nil }, true},
		"restart":     {func(s *site, _ browser) error { s.restart(0); s.restart(1); return nil }, true},
		"rotation":    {func(s *site, _ browser) error { rotate(s.t, s, true); return nil }, true},
		"renewal":     {func(_ *site, b browser) error { return b.With(0, (*reseal.Session).Renew) }, true},
		"step-up":     {func(_ *site, b browser) error { return b.With(0, stepUp) }, true},
		"logout":      {func(_ *site, b browser) error { return b.Logout(0) }, false},
		"new login":   {func(_ *site, b browser) error { return b.Login(0, user1) }, false},
		"idle parent": {func(s *site, _ browser) error { s.Advance(2 * time.Hour); return nil }, false},
		"key removal": {func(s *site, _ browser) error { rotate(s.t, s, false); return nil }, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, virtual.Config{IdleTimeout: reseal.Off}, func(c *reseal.Config) { c.PersistedAttributes = nil })
			b := s.loggedIn()
			first := s.tab(b, 0, "1", s.set("k", "v"))
			require.NoError(t, tt.event(s, b))
			for _, node := range []int{1, 0} {
				got := s.tab(b, node, "1")
				assert.Equal(t, tt.lasts, s.handle(got) == s.handle(first))
				assert.Equal(t, tt.lasts, got.session.Get("k") == "v")
			}
			if !tt.lasts {
				assert.ErrorIs(t, first.session.Err(), reseal.ErrNoSession)
			}
		})
	}
}

func TestMissingParentIsStarted(t *testing.T) {
	s := newSite(t, virtual.Config{})
	b := s.NewBrowser()
	vs := s.tab(b, 0, "1", s.set("k", "v")).session
	assert.True(t, vs.Parent().Anonymous())
	assert.Equal(t, 5*time.Minute, vs.IdleTimeout())
	assert.Equal(t, "v", s.tab(b, 1, "1").session.Get("k"))
	assert.Empty(t, s.tab(s.NewBrowser(), 1, "1").session.Get("k"), "another parent")
	require.NoError(t, b.Login(0, user1))
	assert.Empty(t, s.tab(b, 0, "1").session.Get("k"), "a login is another parent too")
}

func TestStandaloneSessionsStayOnTheirNode(t *testing.T) {
	s := newSite(t, virtual.Config{Standalone: true})
	first := s.tab(s.NewBrowser(), 0, "1", s.set("k", "v"))
	assert.Empty(t, first.cookies())
	assert.Nil(t, first.session.Parent())
	require.NoError(t, first.session.Set("late", "v"))

	rotate(t, s, false)
	b := s.loggedIn()
	require.NoError(t, b.Logout(0))
	assert.Equal(t, []string{"k", "late"}, s.tab(b, 0, "1").session.Names())
	assert.Empty(t, s.tab(b, 1, "1").session.Names())
	s.restart(0)
	assert.Empty(t, s.tab(b, 0, "1").session.Names())
}

func TestManagersKeepApart(t *testing.T) {
	one := virtual.Limit{Sessions: 1}
	s := newSite(t, virtual.Config{PerParent: one})
	b := s.loggedIn()
	s.tab(b, 0, "1", s.set("k", "v"))
	for _, c := range []virtual.Config{
		{Required: byTab, PerParent: one, Name: "other"},
		{Required: byTab, PerParent: one, Optional: ids{virtual.Query("a")}},
	} {
		s.v[1] = s.manager(1, c)
		assert.Empty(t, s.tab(b, 1, "1", s.set("other", "v")).session.Get("k"))
	}
	assert.Equal(t, []string{"k"}, s.tab(b, 0, "1").session.Names())
}

func TestIdleTimeout(t *testing.T) {
	for name, tt := range map[string]struct {
		config virtual.Config
		want   time.Duration
	}{
		"its own":            {virtual.Config{IdleTimeout: 10 * time.Minute}, 10 * time.Minute},
		"the parent's":       {virtual.Config{}, 40 * time.Minute},
		"standalone":         {virtual.Config{Standalone: true, IdleTimeout: time.Minute}, time.Minute},
		"standalone default": {virtual.Config{Standalone: true}, time.Hour},
		"off":                {virtual.Config{IdleTimeout: reseal.Off}, 0},
		"standalone off":     {virtual.Config{Standalone: true, IdleTimeout: reseal.Off}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, tt.config, func(c *reseal.Config) { c.IdleTimeout = 40 * time.Minute })
			b, node := s.loggedIn(), 0
			after := func(d time.Duration) visit {
				for range 4 { // the parent stays in use
					s.Advance(d / 4)
					_, err := b.Session(0)
					require.NoError(t, err)
				}
				if !tt.config.Standalone {
					node = 1 - node
				}
				return s.tab(b, node, "1")
			}
			first := after(0)
			assert.Equal(t, tt.want, first.session.IdleTimeout())
			if tt.want == 0 {
				assert.Equal(t, s.handle(first), s.handle(after(2*time.Hour)))
				return
			}
			for range 3 {
				assert.Equal(t, s.handle(first), s.handle(after(tt.want-time.Millisecond)))
			}
			assert.NotEqual(t, s.handle(first), s.handle(after(tt.want)))
			assert.ErrorIs(t, first.session.Err(), reseal.ErrNoSession)
		})
	}
}

func TestUseIsWrittenOncePerTenthOfTheTimeout(t *testing.T) {
	s := newSite(t, virtual.Config{IdleTimeout: 100 * time.Second}, func(c *reseal.Config) { c.RefreshInterval = 30 * time.Minute })
	b := s.loggedIn()
	s.tab(b, 0, "1", s.set("k", "v"))
	var writes []int
	for second := 1; second <= 35; second++ {
		s.Advance(time.Second)
		if len(s.tab(b, second%2, "1", s.set("k", "v")).cookies()) > 0 {
			writes = append(writes, second)
		}
	}
	assert.Equal(t, []int{10, 20, 30}, writes)
}

func TestEndedSessionCannotWriteToItsSuccessor(t *testing.T) {
	eachKind(t, virtual.Config{}, func(t *testing.T, s *site) {
		b := s.loggedIn()
		s.tab(b, 0, "1", s.set("k", "old"))
		s.tab(b, 0, "1", func(slow *virtual.Session, _ http.ResponseWriter, _ *http.Request) {
			s.tab(b, 0, "1", func(vs *virtual.Session, _ http.ResponseWriter, _ *http.Request) { require.NoError(t, vs.End()) })
			assert.Empty(t, s.tab(b, 0, "1", s.set("n", "new")).session.Get("k"))
			assert.ErrorIs(t, slow.Set("k", "late"), reseal.ErrRevoked)
			assert.ErrorIs(t, slow.End(), reseal.ErrRevoked)
			assert.Equal(t, []string{"k"}, slow.Names())
		})
		assert.Equal(t, []string{"n"}, s.tab(b, 0, "1").session.Names())
		_, err := b.Session(1)
		assert.NoError(t, err)
	})
}

func TestBoundWritesFailAsTheParentsDo(t *testing.T) {
	s := newSite(t, virtual.Config{})
	b := s.loggedIn()
	s.tab(b, 0, "1", s.set("k", "v"), func(vs *virtual.Session, w http.ResponseWriter, _ *http.Request) {
		assert.ErrorIs(t, vs.Set("k", strings.Repeat("x", 8000)), reseal.ErrTooLarge)
		w.WriteHeader(http.StatusOK)
		assert.ErrorIs(t, vs.Set("k", "late"), reseal.ErrHeadersSent)
	})
	assert.Equal(t, "v", s.tab(b, 1, "1").session.Get("k"))
}

func TestParallelFirstRequestsShareOneSession(t *testing.T) {
	eachKind(t, virtual.Config{Total: virtual.Limit{Sessions: 1}}, func(t *testing.T, s *site) {
		b := s.loggedIn()
		var wg sync.WaitGroup
		for i := range 16 {
			wg.Go(func() {
				s.tab(b.Copy(), 0, "1", func(vs *virtual.Session, _ http.ResponseWriter, _ *http.Request) {
					assert.NoError(t, vs.Set(strconv.Itoa(i), "x"))
				})
			})
		}
		wg.Wait()
		assert.Len(t, s.tab(b, 0, "1").session.Names(), 16)
	})
}

func TestParentThatCannotStartAborts(t *testing.T) {
	s := newSite(t, virtual.Config{Missing: virtual.Missing{Action: virtual.Skip}})
	b := s.NewBrowser()
	r := request(b, "/", "X-Tab", "1")
	r.RemoteAddr = "unknown"
	assert.Equal(t, http.StatusForbidden, s.send(b, 0, r).Code)
	require.NoError(t, s.Ring.Replace(nil))
	assert.Equal(t, http.StatusServiceUnavailable, s.tab(b, 0, "1").Code)
}
