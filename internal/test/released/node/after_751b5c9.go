package main

// The release that this file is named after does not get it.

import (
	"context"
	"errors"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/device"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

func init() {
	options = append(options, func(c *reseal.Config, s api.Settings) {
		// The tests of Storage set "token", so the first release meets tags and pointers.
		c.Index.Attributes = append([]string{"token"}, s.Indexed...)
		if s.BindDevices {
			c.Device.Protocol = device.Credentials()
		}
	})
	routes["logout-by-provider"] = func(ctx context.Context, c *call) error {
		return c.m.LogoutByProvider(ctx, reseal.ProviderLogout{
			Issuer: c.Identity.Issuer, Subject: c.Identity.Subject, SessionIndexes: c.SessionIndexes, IssuedAt: c.Time, ByAlias: c.ByAlias,
		})
	}
	routes["logout-by-attribute"] = func(ctx context.Context, c *call) error {
		return c.m.LogoutByAttribute(ctx, c.Name, c.Values[0])
	}
	routes["list-by-attribute"] = func(ctx context.Context, c *call) error {
		return c.list(c.m.SessionsByAttribute(ctx, c.Name, c.Values[0]))
	}
	routes["once"] = once
	routes["pass-gate"] = func(context.Context, *call) error { gate <- struct{}{}; return nil }
}

// Held work passes the gate twice, so a test knows that it has begun, and says when it ends.
var gate = make(chan struct{})

func once(ctx context.Context, c *call) error {
	task := reseal.Task{Name: c.Task.Name, Step: c.Task.Step, Keep: c.Time, Optional: c.Task.Optional}
	result, err := c.m.Once(ctx, task, func(context.Context) ([]byte, error) {
		c.answer.Worked = true
		if c.Task.Hold {
			<-gate
			<-gate
		}
		if c.Task.Result == "" {
			return nil, errors.New(api.WorkFailed)
		}
		return []byte(c.Task.Result), nil
	})
	if errors.Is(err, reseal.ErrNotDone) {
		return errors.New(api.NotDone)
	}
	c.answer.Result = string(result)
	return err
}
