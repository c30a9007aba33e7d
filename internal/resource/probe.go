package resource

import (
	"context"

	"github.com/paxoscommit/paxoscommit/rm"
)

// Probe returns why a resource would not take a new transaction now, or nil. The error holds a
// setup.Fault if the server has answered. Probe prepares nothing, and its only write is the one
// with which List waits for synchronous standbys.
func Probe(ctx context.Context, r rm.Resource) error {
	if p, ok := r.(Prober); ok {
		if err := p.Probe(ctx); err != nil {
			return err
		}
	}
	_, err := r.List(ctx)
	return err
}
