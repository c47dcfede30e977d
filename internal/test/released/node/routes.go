package main

import (
	"context"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// A call is one request and its answer.
type call struct {
	api.Request
	m      *reseal.Manager
	answer api.Answer
}

type route func(context.Context, *call) error

var routes = map[string]route{
	"clock":  func(_ context.Context, c *call) error { clock.Store(c.Time.UnixMilli()); return nil },
	"health": func(_ context.Context, c *call) error { return c.m.Health() },

	"login":           func(ctx context.Context, c *call) error { return c.show(c.m.Login(ctx, c.Identity)) },
	"start-anonymous": func(ctx context.Context, c *call) error { return c.show(c.m.StartAnonymous(ctx)) },
	"unlock":          func(ctx context.Context, c *call) error { return c.show(c.m.Unlock(ctx)) },

	"read":      onSession(func(*call, *reseal.Session) error { return nil }),
	"set":       onSession(func(c *call, s *reseal.Session) error { return s.Set(c.Name, c.Values...) }),
	"delete":    onSession(func(c *call, s *reseal.Session) error { return s.Delete(c.Name) }),
	"add-flash": onSession(func(c *call, s *reseal.Session) error { return s.AddFlash(c.Values[0]) }),
	"flashes":   onSession(func(c *call, s *reseal.Session) (err error) { c.answer.Values, err = s.Flashes(); return err }),
	"note":      onSession(func(c *call, s *reseal.Session) error { c.answer.Values = s.Note(c.Name); return nil }),
	"add-note": onSession(func(c *call, s *reseal.Session) error {
		return s.UpdateNote(c.Name, func(values []string) ([]string, error) { return append(values, c.Values...), nil })
	}),
	"renew":   onSession(func(_ *call, s *reseal.Session) error { return s.Renew() }),
	"step-up": onSession(func(c *call, s *reseal.Session) error { return s.StepUp(c.Authentication) }),
	"lock":    onSession(func(_ *call, s *reseal.Session) error { return s.Lock() }),

	"logout":        func(ctx context.Context, c *call) error { return c.m.Logout(ctx) },
	"logout-others": func(ctx context.Context, c *call) error { return c.m.LogoutOthers(ctx) },
	"logout-all":    func(ctx context.Context, c *call) error { return c.m.LogoutAll(ctx) },
	"logout-session": func(ctx context.Context, c *call) error {
		return c.m.LogoutSession(ctx, c.Identity.Issuer, c.Identity.Subject, c.Handle)
	},
	"logout-subject": func(ctx context.Context, c *call) error {
		return c.m.LogoutSubject(ctx, c.Identity.Issuer, c.Identity.Subject, c.SessionIndexes...)
	},
	"list": func(ctx context.Context, c *call) error {
		return c.list(c.m.Sessions(ctx, c.Identity.Issuer, c.Identity.Subject))
	},
}

// onSession makes a route that uses the request's session, and answers with it.
func onSession(use func(*call, *reseal.Session) error) route {
	return func(ctx context.Context, c *call) error {
		find := c.m.Session
		if c.Anonymous {
			find = c.m.Anonymous
		}
		s, err := find(ctx)
		if err != nil {
			return err
		}
		return c.show(s, use(c, s))
	}
}

func (c *call) show(s *reseal.Session, err error) error {
	if err == nil {
		c.answer.Session = describe(s)
	}
	return err
}

func (c *call) list(sessions []*reseal.Session, err error) error {
	for _, s := range sessions {
		c.answer.Sessions = append(c.answer.Sessions, describe(s))
	}
	return err
}

func describe(s *reseal.Session) api.Session {
	return api.Session{
		Handle: s.Handle(), Issuer: s.Issuer(), Subject: s.Subject(), SubjectFormat: s.SubjectFormat(),
		SessionIndex: s.SessionIndex(), AuthnContext: s.AuthnContext(), Level: s.Level(),
		Created: s.Created().UTC(), Expires: s.Expires().UTC(), AuthnTime: s.AuthnTime().UTC(),
		Anonymous: s.Anonymous(), Remembered: s.Remembered(), Attributes: s.Attributes(),
	}
}
