package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
)

type kind string

const (
	kindLogin      kind = "login"
	kindAnonymous  kind = "anonymous"
	kindShibboleth kind = "shibboleth"
)

// A finding is all that is known of one set of cookies.
type finding struct {
	Name        string        `json:"name"`
	Kind        kind          `json:"kind"`
	Application string        `json:"application"`
	Bytes       int           `json:"bytes"`
	Accepted    bool          `json:"accepted"`
	Reason      string        `json:"reason,omitzero"`  // as [reseal.Reason]
	Refusal     string        `json:"refusal,omitzero"` // the Manager's words
	Why         string        `json:"why,omitzero"`
	Session     *sessionFacts `json:"session"` // nil if none opens
	Notes       []string      `json:"notes,omitzero"`
}

type sessionFacts struct {
	Issuer        string       `json:"issuer"`
	Subject       string       `json:"subject"`
	SubjectFormat string       `json:"subject_format,omitzero"`
	SessionIndex  string       `json:"session_index,omitzero"`
	AuthnContext  string       `json:"authn_context,omitzero"`
	Level         int          `json:"level"`
	Handle        string       `json:"handle,omitzero"`
	Key           keyName      `json:"key"`
	Created       time.Time    `json:"created"`
	AuthnTime     time.Time    `json:"authenticated,omitzero"`
	LastUse       time.Time    `json:"last_use,omitzero"`
	IdleAt        time.Time    `json:"idle_at,omitzero"`
	Expires       time.Time    `json:"expires"`
	Addresses     []netip.Addr `json:"addresses"`
	Remembered    bool         `json:"remembered"`
	Linked        bool         `json:"linked"`
	ChannelBound  bool         `json:"channel_bound"`
	DeviceBound   bool         `json:"device_bound"`
	ProofExpires  time.Time    `json:"proof_expires,omitzero"`
	Attributes    []attribute  `json:"attributes"`

	locked, partial bool
}

type attribute struct {
	Name   string   `json:"name"`
	Note   bool     `json:"note,omitzero"`
	Bytes  int      `json:"bytes"`
	Count  int      `json:"count"`
	Values []string `json:"values,omitzero"`
}

func (in *inspection) attribute(name string, bytes int, values []string) attribute {
	a := attribute{Name: name, Bytes: bytes, Count: len(values)}
	if in.values {
		a.Values = values
	}
	return a
}

func utc(ms int64) time.Time { return time.UnixMilli(ms).UTC() }

func (in *inspection) describe(o opening) *sessionFacts {
	s := o.session
	facts := &sessionFacts{
		Issuer: s.Issuer, Subject: s.Subject, SubjectFormat: s.SubjectFormat, SessionIndex: s.SessionIndex,
		AuthnContext: s.AuthnContext, Level: int(s.Level), Handle: hex.EncodeToString(s.Handle[:]),
		Created: utc(s.Created), AuthnTime: utc(s.AuthnTime), LastUse: utc(o.lastUse), Expires: utc(s.Expires),
		Addresses:  s.Addresses(),
		Remembered: s.Flags.Has(recovery.Remembered), Linked: s.Flags.Has(recovery.Linked), ChannelBound: s.Channel != "",
		DeviceBound: s.Bound(),
		locked:      s.Flags.Has(recovery.Locked), partial: s.Flags.Has(recovery.Partial),
	}
	if o.proofExpiry != 0 {
		facts.ProofExpires = utc(o.proofExpiry)
	}
	for _, k := range in.config.Keys.Snapshot().Keys() {
		if k.ID() == s.Key {
			facts.Key = nameOf(k)
		}
	}
	for _, cost := range s.Costs() {
		encoded := (cost.Bytes*4 + 2) / 3
		if cost.Note { // never its values, which may be a backend's cookies
			values, _ := s.Notes.Values(cost.Name)
			facts.Attributes = append(facts.Attributes, attribute{Name: cost.Name, Note: true, Bytes: encoded, Count: len(values)})
		} else {
			values, _ := s.Attributes.Values(cost.Name)
			facts.Attributes = append(facts.Attributes, in.attribute(cost.Name, encoded, values))
		}
	}
	return facts
}

// conclude adds the verdict to a finding. trouble says why its cookies do not open.
func (in *inspection) conclude(f *finding, v verdict, trouble string) error {
	if errors.Is(v.err, reseal.ErrUnavailable) {
		return backEndError(fmt.Errorf("--share: %w; check the database, and try again", v.err))
	}
	if s := f.Session; s != nil {
		s.Attributes, s.Addresses = append([]attribute{}, s.Attributes...), append([]netip.Addr{}, s.Addresses...)
		slices.SortStableFunc(s.Attributes, func(a, b attribute) int { return b.Bytes - a.Bytes })
		if v.session != nil {
			s.Expires = v.session.Expires().UTC()
			if v.err != nil && !s.LastUse.IsZero() { // The Manager ignores a use in the future.
				s.LastUse = v.session.LastUse().UTC()
			}
			if idle := v.session.IdleTimeout(); idle > 0 && !s.LastUse.IsZero() {
				s.IdleAt = s.LastUse.Add(idle)
			}
		}
	}
	if f.Accepted = v.err == nil; !f.Accepted {
		f.Reason, f.Refusal, f.Why = reseal.Reason(v.err), strings.TrimPrefix(v.err.Error(), "reseal: "), trouble
		if trouble == "" && f.Session != nil {
			f.Why = in.explain(v, f.Session)
		}
	}
	return nil
}

// explain gives the figures behind the refusal of an authentic session.
func (in *inspection) explain(v verdict, s *sessionFacts) string {
	switch is := func(cause error) bool { return errors.Is(v.err, cause) }; {
	case is(reseal.ErrExpired):
		return fmt.Sprintf("Its lifetime of %s ended at %s.", showDuration(max(s.Expires.Sub(s.Created), 0)), showRelative(s.Expires, in.at))
	case is(reseal.ErrIdle) && v.session != nil:
		return fmt.Sprintf("Its last known use was at %s, and the idle timeout is %s. "+
			"If the header is an old copy, give --at; if the nodes' timeout is another, give that.",
			showRelative(v.session.LastUse(), in.at), showDuration(v.session.IdleTimeout()))
	case is(reseal.ErrAddress):
		return fmt.Sprintf("It is bound to %s, and the request is from %s. Check the nodes' TrustedProxies; "+
			"for clients that move, see UnreliableNetworks and Address.IPv6Prefix.", showAddresses(s.Addresses), in.from)
	case is(reseal.ErrRevoked):
		return "A logout, a later login or a renewal has ended it, or this ID of it."
	case is(reseal.ErrLocked) && s.locked:
		return "The application locked it. Manager.Unlock lets the user back in."
	case is(reseal.ErrLocked):
		return "It went unused for LockAfter, or the application locked it after this header was copied. Manager.Unlock lets the user back in."
	case is(reseal.ErrChannel) && in.certificate == "":
		return "It is bound to a channel, and none was given; the checks before that passed. For a client certificate, give --client-cert FILE."
	case is(reseal.ErrChannel):
		return "It is not bound to the certificate of --client-cert."
	case is(refusal.ErrUnbound):
		return "It was not bound to a device by the deadline. The browser may lack Device Bound Session Credentials, or its registration failed."
	case is(reseal.ErrDevice) && s.ProofExpires.IsZero():
		return "It is bound to a device, and the cookies have no proof of that. They are a copy, or the browser could not reach the nodes' Device.Path to renew its proof."
	case is(reseal.ErrDevice) && s.ProofExpires.After(in.at):
		return "Its proof is from another device than the one that it is bound to."
	case is(reseal.ErrDevice):
		return "It is bound to a device, whose proof ended at " + showRelative(s.ProofExpires, in.at) + ". Only that device can renew it; if the header is an old copy, give --at."
	case s.partial:
		return "The cookies hold only a part of it. Give the nodes' database with --share and --store-sessions."
	case s.Created.After(in.at):
		return "It was created at " + showRelative(s.Created, in.at) + "."
	}
	return ""
}

func showAddresses(addresses []netip.Addr) string {
	if len(addresses) == 0 {
		return "no address"
	}
	texts := make([]string, len(addresses))
	for i, a := range addresses {
		texts[i] = a.String()
	}
	return strings.Join(texts, " and ")
}

func sentence(text string) string { return strings.ToUpper(text[:1]) + text[1:] + "." }
