package resource

import (
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/webhook"
)

var (
	_ Preparer = (*webhook.Client)(nil)
	_ Checker  = (*webhook.Client)(nil)
)

func openWebhook(name, url string) (rm.Resource, error) {
	service, err := webhook.Open(name, url)
	if err != nil {
		return nil, err
	}
	return service, nil
}
