package coordinator

import (
	"context"
	"errors"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// sweepEvery is the same as a node's pause between listings, so that the resources carry the
// same load under both protocols.
const sweepEvery = 500 * time.Millisecond

// A sweep finishes what applications left prepared in one resource. It begins at
// once, which is the recovery after a restart.
type sweep struct {
	server   *server
	name     string
	resource rm.Resource
	hurry    chan struct{}
}

func (s *sweep) hasten() {
	select {
	case s.hurry <- struct{}{}:
	default:
	}
}

func (s *sweep) run(ctx context.Context) {
	for failing := false; ; {
		err := s.pass(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			s.server.cfg.Log.Warn("cannot sweep a resource, and will keep trying", "resource", s.name, "error", err)
		}
		failing = err != nil
		select {
		case <-time.After(sweepEvery):
		case <-s.hurry:
		case <-ctx.Done():
			return
		}
	}
}

func (s *sweep) pass(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	listing, failures := s.resource.List(ctx)
	if failures != nil || len(listing.Branches) == 0 {
		return failures
	}
	for _, o := range s.orders(ctx, listing.Branches) {
		switch err := s.resource.Finish(ctx, o.XID, o.Outcome); {
		case err == nil:
			s.server.cfg.Log.Info("finished a branch", "resource", s.name, "xid", o.XID.String(), "outcome", o.Outcome.String())
		case !errors.Is(err, rm.ErrNotPrepared) && !errors.Is(err, rm.ErrBusy):
			failures = err
		}
	}
	return failures
}

// orders asks the loop how to finish the branches. The loop syncs the log before it answers,
// so that no branch commits on a record that a crash could still lose.
func (s *sweep) orders(ctx context.Context, prepared []wire.XID) []rm.Order {
	answer := make(chan []rm.Order, 1)
	s.server.post(ctx, event{run: func() {
		t := s.server.table
		if orders := t.orders(prepared); len(orders) == 0 || t.log.sync() == nil {
			answer <- orders
		}
	}})
	select {
	case orders := <-answer:
		return orders
	case <-ctx.Done():
		return nil
	}
}
