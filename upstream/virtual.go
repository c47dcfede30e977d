package upstream

import (
	"slices"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// This file is for requests that have a virtual session in front of the proxy.

// longestCookie is beyond the expiry of any cookie that has a Max-Age.
const longestCookie = 401 * 24 * time.Hour

// A virtualSession is what an exchange has of one.
type virtualSession struct {
	attach.Session
	owner, key string // empty while it has no place
}

// findVirtual takes the jar of the request's virtual session, and never its parent's.
func (x *exchange) findVirtual(s attach.Session) {
	x.virtual = &virtualSession{Session: s}
	if place, ok := s.Place(); ok {
		releaser{x.p}.Release(place.Notes, place.Ended) // those that ended where no proxy saw it
		x.virtual.owner, x.virtual.key = place.Owners[0], place.Key
		x.jar = decodeJars(place.Notes.Note(x.p.virtualNote)).of(place.Owners)
	}
}

// writeVirtual is [exchange.write] for a virtual session.
func (x *exchange) writeVirtual(from *backend, cookies []cookie) error {
	return x.virtual.Write(func(place attach.Place) error {
		now := x.m.Now()
		end := now.Add(longestCookie)
		if parent, ok := place.Notes.(*reseal.Session); ok {
			end = parent.Expires()
		}
		return place.Notes.UpdateNote(x.p.virtualNote, func(values []string) ([]string, error) {
			all := decodeJars(values)
			if current := all.of(place.Owners).backend; current != from.id {
				if current != x.jar.backend {
					return values, nil // a parallel request has settled on another backend
				}
				all, _ = all.without(place.Owners)
			}
			if !slices.Contains(all.owners(), place.Owners[0]) {
				all = append(all, ownedJar{place.Owners[0], jar{backend: from.id}})
			}
			// A cookie never moves between owners, since that would undo a parallel write.
			for i, j := range all {
				var err error
				if j.owner == place.Owners[0] {
					err = all[i].take(cookies, now, end)
				} else if j.backend == from.id && slices.Contains(place.Owners, j.owner) {
					err = all[i].take(expiredAt(cookies, now), now, end)
				}
				if err != nil {
					return nil, err
				}
			}
			return all.encode(), nil
		})
	})
}

// A releaser is a Proxy as an [attach.Listener].
type releaser struct{ p *Proxy }

// Release removes the jars of the virtual sessions that have ended, and queues their
// logout calls. Jars that cannot be removed now wait for a later request, or for
// the end of their parent.
func (r releaser) Release(notes attach.Notes, ended attach.Filter) {
	owners := decodeJars(notes.Note(r.p.virtualNote)).owners()
	if len(owners) > 0 {
		owners = ended(owners)
	}
	if len(owners) == 0 {
		return
	}
	var removed jars
	err := notes.UpdateNote(r.p.virtualNote, func(values []string) ([]string, error) {
		var rest jars
		rest, removed = decodeJars(values).without(owners)
		return rest.encode(), nil
	})
	if err == nil {
		parent, _ := notes.(*reseal.Session)
		r.p.logOutVirtual(removed, parent)
	}
}

// logOutVirtual sends all the cookies of each jar, since it does not know when their
// sessions were last used. Parent may be nil.
func (p *Proxy) logOutVirtual(ended jars, parent *reseal.Session) {
	for _, j := range ended {
		p.logOut(j.jar, parent, time.Time{})
	}
}
