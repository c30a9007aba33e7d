package bank

import (
	"context"
	"net/url"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvhook"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

// noTable is part of a ledger whose resource holds counters without any set-up.
type noTable struct{}

func (noTable) Create(context.Context) error { return nil }
func (noTable) Drop(context.Context) error   { return nil }

// A kvLedger is the counters of the built-in resource.
type kvLedger struct {
	*kv.Store
	noTable
}

func openKV(s Spec) (Ledger, error) {
	if u, err := url.Parse(s.URL); err == nil && s.Via != "" {
		u.Host = s.Via
		s.URL = u.String()
	}
	server, err := kv.Open(s.Name, s.URL)
	if err != nil {
		return nil, err
	}
	return kvLedger{Store: server}, nil
}

func (l kvLedger) Add(ctx context.Context, tx rm.Tx, key string, delta int64) error {
	_, err := l.Store.Add(ctx, tx, key, delta)
	return err
}

// A webhookLedger is the counters of the built-in resource when it is served as an HTTP service.
type webhookLedger struct {
	*kvhook.Client
	noTable
}

func openWebhook(s Spec) (Ledger, error) {
	service, err := kvhook.Open(s.Name, s.URL)
	if err != nil {
		return nil, err
	}
	return webhookLedger{Client: service}, nil
}
