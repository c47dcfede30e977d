package main

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/cookie"
)

const (
	defaultApplication = "default"
	maxSets            = 16

	// stem replaces the configured name in a set's header. Names are not
	// authenticated, so one Config then reads cookies of any name and prefix.
	stem = "__Host-reseal"
)

var (
	ownName     = regexp.MustCompile(`^([\w-]{1,73})(\.pre2?)?(\.[ab][0-8t]|\.s|\.[wd][\w-]{4})?$`)
	namePrefix  = regexp.MustCompile(`^__(Host|Secure)-`)
	defaultName = regexp.MustCompile(`^reseal(?:-([\w-]+))?$`)
)

// A cookieSet is the cookies of one name: an ID, and what belongs to it.
type cookieSet struct {
	name      string // of the ID cookie
	bare      string // as in Cookie.Name
	anonymous bool
	pairs     []pair
	header    string // with stem for the name
	jar       *cookie.Jar
	parts     []cookie.Part
	names     cookie.Names
}

// findSets returns the sets that have the wanted name or, without one, that have a
// default name or the shape of Reseal's. Logins come first.
func findSets(pairs []pair, wanted string) ([]*cookieSet, error) {
	jar, err := cookie.NewJar(cookie.Settings{Name: stem})
	if err != nil {
		return nil, err
	}
	var sets []*cookieSet
	for _, s := range groupByName(pairs) {
		s.jar = jar
		if s.anonymous {
			s.jar = jar.Sibling(cookie.AnonymousSuffix)
		}
		s.parts, s.names = s.jar.Scan(nil, []string{s.header})
		shaped := slices.ContainsFunc(s.parts, func(p cookie.Part) bool { return p.Kind == cookie.Head || p.Kind == cookie.Activity })
		if wanted == s.name || wanted == s.bare || wanted == "" && (shaped || defaultName.MatchString(s.bare)) {
			sets = append(sets, s)
		}
	}
	if len(sets) > maxSets {
		return nil, fmt.Errorf("the input has the cookies of over %d sessions; choose one with --cookie-name", maxSets)
	}
	return sets, nil
}

func groupByName(pairs []pair) []*cookieSet {
	var logins, anonymous []*cookieSet
	byName, renamed := map[string]*cookieSet{}, map[*cookieSet][]pair{}
	for _, p := range pairs {
		match := ownName.FindStringSubmatch(p.name)
		if match == nil {
			continue
		}
		name := match[1] + match[2]
		s := byName[name]
		if s == nil {
			s = &cookieSet{name: name, bare: namePrefix.ReplaceAllString(match[1], ""), anonymous: match[2] != ""}
			if byName[name] = s; s.anonymous {
				anonymous = append(anonymous, s)
			} else {
				logins = append(logins, s)
			}
		}
		s.pairs = append(s.pairs, p)
		renamed[s] = append(renamed[s], pair{stem + strings.TrimSuffix(match[2], "2") + match[3], p.value}) // A stand-in reads as any other.
	}
	for s, pairs := range renamed {
		s.header = joinPairs(pairs)
	}
	return append(logins, anonymous...)
}

// applications returns those that the set's name suggests, the likeliest first.
func (s *cookieSet) applications() []string {
	if match := defaultName.FindStringSubmatch(s.bare); match != nil {
		return []string{cmp.Or(match[1], defaultApplication), defaultApplication}
	}
	return []string{defaultApplication, s.bare}
}
