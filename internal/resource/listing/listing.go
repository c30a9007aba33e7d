// Package listing carries out a sweep's request to list a resource, for nodes and keepers.
package listing

import (
	"context"
	"errors"

	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Peeker is a replicated database, in which List costs a write that waits for the
// synchronous standbys. Peek is List without that write: if the server has such
// standbys, the listing is Tentative.
type Peeker interface {
	Peek(ctx context.Context) (rm.Listing, error)
}

// An OutcomeReporter tells whether a branch that it no longer holds was committed or rolled
// back, which is how a heuristic outcome is detected. The branch is named by its serial, from
// a listing or from the method Serial() uint64 of the branch's Work. Undecided means that it
// cannot tell, as for serial 0. Any server has an answer for any serial, so the caller must
// know that this server holds the history in which the serial was given.
type OutcomeReporter interface {
	Fate(ctx context.Context, serial uint64) (wire.Outcome, error)
}

// Peek lists a resource in the cheapest way.
func Peek(ctx context.Context, r rm.Resource) (rm.Listing, error) {
	if p, ok := r.(Peeker); ok {
		return p.Peek(ctx)
	}
	return r.List(ctx)
}

// Fetch answers a sweep's request.
func Fetch(ctx context.Context, r rm.Resource, req sweep.Request) (result sweep.Result, err error) {
	if req.Confirm {
		result.Listing, err = r.List(ctx)
	} else {
		result.Listing, err = Peek(ctx, r)
	}
	if err == nil && len(req.Serials) > 0 {
		result.Outcomes, err = Outcomes(ctx, r, result.Listing, req.Serials)
	}
	return result, err
}

// Outcomes asks the server that has just given the listing what became of the serials. It
// fails if another server may have answered.
func Outcomes(ctx context.Context, r rm.Resource, before rm.Listing, serials []uint64) (map[uint64]wire.Outcome, error) {
	outcomes := make(map[uint64]wire.Outcome, len(serials))
	for _, serial := range serials {
		outcomes[serial] = wire.Undecided
		if reporter, ok := r.(OutcomeReporter); ok {
			outcome, err := reporter.Fate(ctx, serial)
			if err != nil {
				return nil, err
			}
			outcomes[serial] = outcome
		}
	}
	after, err := Peek(ctx, r)
	if err != nil {
		return nil, err
	}
	if after.Store != before.Store || after.History.Run != before.History.Run {
		return nil, errors.New("the server restarted or changed while it was being asked")
	}
	return outcomes, nil
}
