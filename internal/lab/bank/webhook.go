package bank

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvhook"
)

// A webhookLedger is the counters of the reference service.
type webhookLedger struct{ *kvhook.Client }

func openWebhook(name, url string) (Ledger, error) {
	service, err := kvhook.Open(name, url)
	if err != nil {
		return nil, err
	}
	return webhookLedger{service}, nil
}

func (webhookLedger) Create(context.Context) error { return nil }
func (webhookLedger) Drop(context.Context) error   { return nil }
