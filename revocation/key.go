package revocation

import (
	"crypto/sha256"
	"encoding/binary"
)

// A Key names what a record covers. It is a hash that does not depend on the
// ring, so records outlast a rotation. Someone who can read records can
// confirm a guess at a subject.
type Key [16]byte

// A Scope derives the keys of one application.
type Scope struct{ everyone Key }

// NewScope returns the scope of an application.
func NewScope(application string) Scope {
	return Scope{derive(Key{}, 'A', "reseal/1/revocation", application)}
}

// Everyone returns the key that covers all of the application's sessions.
func (s Scope) Everyone() Key { return s.everyone }

// Subject returns the key that covers a subject's sessions.
func (s Scope) Subject(issuer, subject string) Key { return derive(s.everyone, 'S', issuer, subject) }

// Index returns the key that covers a session index: of one subject or, if
// subject is empty, of any.
func (s Scope) Index(issuer, subject, index string) Key {
	if subject == "" {
		return derive(s.everyone, 'I', issuer, index)
	}
	return derive(s.Subject(issuer, subject), 'X', "", index)
}

// Unindexed returns, for a subject's key, the one that covers only its sessions
// without a session index. The two differ in one bit, which spares a hash.
func (k Key) Unindexed() Key {
	k[len(k)-1] ^= 1
	return k
}

// Overflow returns, for a subject's key, a second one that covers the same sessions. A
// key keeps only its latest cutoffs. Those that a user can make at will go here once they
// are many, so that they cannot push out an administrator's.
func (k Key) Overflow() Key { return k.Binding() }

// Lock returns, for a session's key, the one whose record outlasts a renewal: it
// holds the latest generation that was locked.
func (k Key) Lock() Key { return k.Unindexed() }

// Binding returns, for a session's key, the one whose record tells of its device.
func (k Key) Binding() Key {
	k[len(k)-1] ^= 2
	return k
}

// Keys are the keys that can cover one session.
type Keys struct {
	Session, Subject Key
	// SubjectIndex and Index are zero for a session without a session index.
	SubjectIndex, Index Key
}

// Keys returns the keys of a session. The handle counts only together with its
// subject, so nobody ends another's session by naming its handle.
func (s Scope) Keys(issuer, subject, index string, handle [16]byte) Keys {
	k := Keys{Subject: s.Subject(issuer, subject)}
	k.Session = derive(k.Subject, 'H', "", string(handle[:]))
	if index != "" {
		k.SubjectIndex = derive(k.Subject, 'X', "", index)
		k.Index = s.Index(issuer, "", index)
	}
	return k
}

func derive(parent Key, label byte, first, second string) Key {
	b := append(append(make([]byte, 0, 256), parent[:]...), label)
	b = append(append(binary.AppendUvarint(b, uint64(len(first))), first...), second...)
	sum := sha256.Sum256(b)
	return Key(sum[:])
}
