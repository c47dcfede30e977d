package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/store"
)

// Connect adds to config the back ends and the Shibboleth SP that the flags name.
// Call the returned function after closing the Manager.
func (o Options) Connect(ctx context.Context, config *reseal.Config) (_ func(), err error) {
	var opened []io.Closer
	closeAll := func() {
		for _, closer := range slices.Backward(opened) {
			_ = closer.Close()
		}
	}
	defer func() {
		if err != nil {
			closeAll()
		}
	}()
	config.Sharing.MaxStaleness = o.maxStaleness
	for _, url := range o.share {
		backEnd, closer, err := shareurl.Open(ctx, url, config.Keys)
		if err != nil {
			return nil, fmt.Errorf("-share: %w", err)
		}
		opened = append(opened, closer)
		config.Sharing.Stores = append(config.Sharing.Stores, backEnd)
		if db, ok := backEnd.(store.Sessions); ok && o.storeSessions && config.Storage.Store == nil {
			config.Storage.Store = db
		}
	}
	if o.storeSessions && config.Storage.Store == nil {
		return nil, errors.New("-store-sessions needs a database among -share: gossip keeps no sessions")
	}
	if err := joinShibboleth(config, o.entityID); err != nil {
		return nil, err
	}
	return closeAll, nil
}
