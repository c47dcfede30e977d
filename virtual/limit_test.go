package virtual_test

import (
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/virtual"
)

func TestOverflow(t *testing.T) {
	scopes := map[string]struct {
		config func(virtual.Limit) virtual.Config
		status int
	}{
		"per parent": {func(l virtual.Limit) virtual.Config { return virtual.Config{PerParent: l} }, 429},
		"bound":      {func(l virtual.Limit) virtual.Config { return virtual.Config{Total: l} }, 503},
		"standalone": {func(l virtual.Limit) virtual.Config { return virtual.Config{Total: l, Standalone: true} }, 503},
	}
	for name, scope := range scopes {
		for _, limit := range []virtual.Limit{{}, {Status: 418}, {Action: virtual.Skip}, {Action: virtual.EndOldest}} {
			t.Run(name+"/"+string(limit.Action)+strconv.Itoa(limit.Status), func(t *testing.T) {
				limit.Sessions = 2
				c := scope.config(limit)
				c.IdleTimeout = time.Minute
				s := newSite(t, c)
				b := s.loggedIn()
				other := b
				if name != "per parent" {
					other = s.loggedIn()
				}
				first, second := s.tab(b, 0, "1", s.set("k", "v")), s.tab(b, 0, "2")
				s.Advance(10 * time.Second)
				s.tab(b, 0, "1") // use does not make it younger

				got := s.tab(other, 0, "3")
				switch {
				case limit.Action == virtual.EndOldest:
					require.NoError(t, got.session.Err())
					assert.NoError(t, second.session.Err())
					assert.ErrorIs(t, first.session.Err(), reseal.ErrRevoked)
					assert.Empty(t, s.tab(b, 0, "1").session.Get("k"))
					return
				case limit.Action == virtual.Skip:
					assert.ErrorIs(t, got.err, virtual.ErrTooManySessions)
					assert.ErrorIs(t, got.err, reseal.ErrNoSession)
				case limit.Status != 0:
					assert.Equal(t, limit.Status, got.Code)
				default:
					assert.Equal(t, scope.status, got.Code)
				}
				assert.Equal(t, limit.Action == virtual.Skip, got.served)
				assert.Equal(t, s.handle(first), s.handle(s.tab(b, 0, "1")))

				s.Advance(50 * time.Second)
				assert.NotNil(t, s.tab(other, 0, "3").session, "the second has idled out")
				assert.Nil(t, s.tab(other, 0, "4").session)
				s.tab(b, 0, "1", func(vs *virtual.Session, _ http.ResponseWriter, _ *http.Request) { require.NoError(t, vs.End()) })
				assert.NotNil(t, s.tab(other, 0, "4").session)
			})
		}
	}
}

func TestLimitPerParentHoldsAcrossNodes(t *testing.T) {
	s := newSite(t, virtual.Config{})
	b := s.loggedIn()
	for i := range 20 {
		s.handle(s.tab(b, i%2, strconv.Itoa(i)))
	}
	assert.Equal(t, 429, s.tab(b, 0, "more").Code)
	assert.Equal(t, 200, s.tab(s.loggedIn(), 0, "more").Code)
}

func TestFullCookiesAreTheLimitPerParent(t *testing.T) {
	for _, action := range []virtual.Action{virtual.Abort, virtual.EndOldest} {
		s := newSite(t, virtual.Config{PerParent: virtual.Limit{Sessions: 1000, Action: action}},
			func(c *reseal.Config) { c.Cookie.Budget = 1500 })
		b := s.loggedIn()
		first := s.tab(b, 0, "first")
		var before, last visit
		for i := range 40 {
			before, last = last, s.tab(b, 0, strconv.Itoa(i))
		}
		if action == virtual.Abort {
			assert.Equal(t, 429, last.Code)
			assert.NoError(t, first.session.Err())
		} else {
			assert.Equal(t, 200, last.Code)
			assert.NoError(t, before.session.Err())
			assert.ErrorIs(t, first.session.Err(), reseal.ErrRevoked)
		}
	}
}

func TestTotalCountsWhatEachNodeServes(t *testing.T) {
	s := newSite(t, virtual.Config{Total: virtual.Limit{Sessions: 1}})
	a, b := s.loggedIn(), s.loggedIn()
	s.tab(a, 0, "1")
	s.tab(b, 1, "1", s.set("k", "v"))
	assert.Equal(t, 503, s.tab(b, 0, "1").Code)

	got := s.tab(s.NewBrowser(), 0, "1")
	assert.Equal(t, 503, got.Code)
	assert.Empty(t, got.cookies(), "no parent is started")

	require.NoError(t, a.Logout(0))
	assert.Equal(t, "v", s.tab(b, 0, "1").session.Get("k"), "logout frees a place, and the refusal lost nothing")
}

func TestAnonymousParentsPlaceIsFreedWhenItExpires(t *testing.T) {
	s := newSite(t, virtual.Config{Total: virtual.Limit{Sessions: 1}, IdleTimeout: reseal.Off})
	s.tab(s.NewBrowser(), 0, "1")
	assert.Equal(t, 503, s.tab(s.NewBrowser(), 0, "1").Code)
	s.Advance(15 * time.Minute)
	assert.Equal(t, 200, s.tab(s.NewBrowser(), 0, "1").Code)
}

func TestParentMakesRoomWithoutTouchingOthers(t *testing.T) {
	for _, action := range []virtual.Action{virtual.Abort, virtual.EndOldest} {
		s := newSite(t, virtual.Config{
			PerParent: virtual.Limit{Sessions: 1, Action: virtual.EndOldest},
			Total:     virtual.Limit{Sessions: 2, Action: action},
		})
		other, b := s.tab(s.loggedIn(), 0, "1"), s.loggedIn()
		for i := range 3 {
			assert.Equal(t, 200, s.tab(b, 0, strconv.Itoa(i)).Code)
		}
		assert.NoError(t, other.session.Err())
	}
}

func TestSessionThatCannotStartTakesNoPlace(t *testing.T) {
	s := newSite(t, virtual.Config{Total: virtual.Limit{Sessions: 1, Action: virtual.EndOldest}})
	first, full := s.tab(s.loggedIn(), 0, "1"), s.loggedIn()
	for size := 4000; size > 0; size /= 2 {
		_ = full.With(0, func(p *reseal.Session) error { // keeps each that fits
			return p.UpdateNote("fill", func(old []string) ([]string, error) { return append(old, strings.Repeat("x", size)), nil })
		})
	}
	assert.Equal(t, 429, s.tab(full, 0, "1").Code)
	assert.NoError(t, first.session.Err())
}

func TestTotalHoldsUnderParallelRequests(t *testing.T) {
	eachKind(t, virtual.Config{Total: virtual.Limit{Sessions: 10}}, func(t *testing.T, s *site) {
		var served atomic.Int32
		var wg sync.WaitGroup
		for i, b := range []*resealtest.Browser{s.loggedIn(), s.loggedIn(), s.loggedIn()} {
			for j := range 10 {
				wg.Go(func() {
					if s.tab(b.Copy(), 0, strconv.Itoa(10*i+j)).served {
						served.Add(1)
					}
				})
			}
		}
		wg.Wait()
		assert.EqualValues(t, 10, served.Load())
	})
}

func TestLargeTablesAreTidiedInSteps(t *testing.T) {
	const size = 300
	eachKind(t, virtual.Config{Total: virtual.Limit{Sessions: size}, IdleTimeout: time.Minute}, func(t *testing.T, s *site) {
		var b *resealtest.Browser
		var last visit
		fill := func() {
			for i := range size {
				s.Advance(time.Millisecond)
				b = s.loggedIn()
				last = s.tab(b, 0, strconv.Itoa(i))
				require.True(t, last.served)
			}
		}
		fill()
		s.Advance(time.Minute)
		assert.NotEqual(t, s.handle(last), s.handle(s.tab(b, 0, strconv.Itoa(size-1))), "idle before its turn to be cleared")
		s.Advance(time.Minute)
		fill()
		if s.config.Standalone {
			return
		}
		require.NoError(t, b.Logout(0))
		b = s.loggedIn()
		for range 2 { // each request looks at 128 places
			s.tab(b, 0, "1")
		}
		assert.True(t, s.tab(b, 0, "1").served)
		assert.False(t, s.tab(b, 0, "2").served)
	})
}
