package main

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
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
	parts     []cookie.Part
	names     cookie.Names
	patches   int // which parts leaves out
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
		reader := jar
		if s.anonymous {
			reader = jar.Sibling(cookie.AnonymousSuffix)
		}
		s.parts, s.names = reader.Scan(nil, []string{s.header})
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
		if s.pairs = append(s.pairs, p); strings.HasPrefix(match[3], ".w") {
			s.patches++
		}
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

func (s *cookieSet) ids(ring *keys.Ring, application string) (ids [][16]byte) {
	devices := cookie.NewDevices(ring, application)
	for _, p := range s.parts {
		if id, _, err := devices.ParseID(p.Value); err == nil && p.Kind == cookie.ID {
			ids = append(ids, id)
		}
	}
	return ids
}

// An opening is what a set holds, whether or not a node would accept it.
type opening struct {
	application string
	session     *recovery.Session // nil if none is authentic
	id          *[16]byte         // nil unless the set has the session's
	spare       bool              // the session is from the spare
	storedUse   int64
	trouble     string // why there is no session, or no ID
}

// open tries the set under the given application, or else those that its name suggests.
func (s *cookieSet) open(ring *keys.Ring, application string) opening {
	candidates := []string{application}
	if application == "" {
		candidates = s.applications()
	}
	for _, candidate := range candidates {
		if o := s.openAs(ring, candidate); o.session != nil {
			return o
		}
	}
	return s.openAs(ring, candidates[0])
}

// openAs prefers the recovery cookie that belongs to an ID of the set.
func (s *cookieSet) openAs(ring *keys.Ring, application string) opening {
	o := opening{application: application, trouble: fmt.Sprintf(
		"There is no recovery cookie (%[1]s.a0 or %[1]s.b0). Check that the header is whole. "+
			"If the nodes keep sessions in a database, give --share and --store-sessions.", s.name)}
	if s.names.HasHead(0) || s.names.HasHead(1) {
		o.trouble = "The recovery cookie is malformed. Copy the header again, whole."
	}
	codec := recovery.NewCodec(ring, application)
	for _, head := range s.parts {
		if head.Kind != cookie.Head {
			continue
		}
		session, trouble := s.openHead(ring, codec, head, application)
		if session == nil {
			if o.session == nil {
				o.trouble = trouble
			}
			continue
		}
		o.session = session
		for _, id := range s.ids(ring, o.application) {
			if recovery.HashID(id) == session.IDHash {
				o.id, o.trouble = &id, ""
				return o
			}
		}
		o.trouble = "The session below is not that of the ID cookie " + s.name + ", which is damaged or from another login."
		if !s.names.HasID() {
			o.trouble = "The ID cookie " + s.name + " is missing, as after a logout. Check that the header is whole."
		}
	}
	if o.session != nil {
		s.openSpare(ring, codec, &o)
	}
	return o
}

// openSpare is for a set whose recovery cookie is another ID's, as a late response leaves it.
func (s *cookieSet) openSpare(ring *keys.Ring, codec *recovery.Codec, o *opening) {
	for _, p := range s.parts {
		if p.Kind != cookie.Spare {
			continue
		}
		session, _ := s.openHead(ring, codec, p.AsHead(), o.application)
		for _, id := range s.ids(ring, o.application) {
			if session != nil && recovery.HashID(id) == session.IDHash {
				o.session, o.id, o.spare, o.trouble = session, &id, true, ""
			}
		}
	}
}

func (s *cookieSet) openHead(ring *keys.Ring, codec *recovery.Codec, head cookie.Part, application string) (*recovery.Session, string) {
	chunks, whole := cookie.Gather(nil, head, s.parts)
	if !whole {
		return nil, fmt.Sprintf("The recovery cookie has %c chunks, and %s.%c%d is missing or from another revision. "+
			"Check that the header is whole, and that no proxy drops large headers.", head.Value[0], s.name, 'a'+head.Slot, len(chunks))
	}
	sealed, ok := cookie.Join(nil, chunks)
	if !ok {
		return nil, "The recovery cookie is not base64: it was cut short or altered. Copy the header again, whole."
	}
	session, err := codec.Open(sealed)
	if err == nil {
		return &session, ""
	}
	hint := fmt.Sprintf("%x", sealed[1:5]) // the shortest head has 15 bytes
	if errors.Is(err, sealer.ErrUnknownKey) {
		return nil, "The cookie names a key whose fingerprint starts with " + hint + ", which is not in the file: " +
			"it was revoked or pruned, has yet to reach this file, or is another cluster's. Compare `reseal keys list FILE` across the nodes."
	}
	for _, k := range ring.Snapshot().Keys() {
		if strings.HasPrefix(k.ID().String(), hint) {
			return nil, fmt.Sprintf("The cookie names key %s, but does not open under it for application %s. "+
				"Give the nodes' --application if that is another; otherwise the cookie was cut short or altered.", nameOf(k), show(application))
		}
	}
	return nil, "The recovery cookie is not in a format that this release knows."
}
