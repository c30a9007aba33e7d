package node

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A sweeper makes the calls to one resource that the replica asks for: it lists its prepared
// branches, and commits or rolls back branches. Each call runs on a goroutine of its own and
// ends at limit.ResourceCall, so a resource that hangs delays neither the loop nor another
// resource. Results are posted back to the loop.
type sweeper struct {
	replica  *replica.Replica // used only on the loop
	resource *resource
	onListed func(*resource, rm.Listing) // is called on the loop with each listing that the replica accepts
	machine  *machine
	traces   *telemetry.Traces
	sched    *scheduler
	log      *slog.Logger
	throttle *logThrottle
}

// list runs off the loop.
func (s *sweeper) list(ctx context.Context, l replica.List) {
	call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	began := time.Now()
	result, err := listing.Fetch(call, s.resource.Resource, l.Request)
	if ctx.Err() == nil {
		s.sched.onLoop(func() { s.listed(ctx, began, result, err) })
	}
}

var cannotList = map[replica.Phase]string{
	replica.Active:   "cannot sweep a resource",
	replica.Pending:  "cannot use a resource's new URL, so the old one stays in use",
	replica.Retiring: "cannot sweep a URL that has left the file",
}

// listed takes the result of a listing, on the loop.
func (s *sweeper) listed(ctx context.Context, began time.Time, result sweep.Result, err error) {
	r := s.resource
	if r.dropped {
		return
	}
	if err != nil {
		s.replica.ListFailed(r.id)
	} else {
		err = s.replica.Listed(r.id, result) // it refuses the listing of a superseded server
	}
	if err != nil {
		r.last.listErr = err
		if r.reports.allow(cannotList[r.phase]) {
			s.log.Warn(cannotList[r.phase], "resource", r.name, "error", err)
		}
		return
	}
	wasUnreached := r.last.listErr != nil || r.last.listedAt.IsZero()
	restarted := r.last.listing.History.Run != result.History.Run
	newlyReached := wasUnreached || restarted
	r.last.listed(began, result.Listing)
	s.onListed(r, result.Listing)
	s.reportForeign(r, result.Listing)
	if newlyReached {
		s.log.Info("reached a resource", "resource", r.name, "store", result.Store.String(), "term", result.History.Term)
	}
	if r.phase != replica.Retiring {
		s.watchSettings(ctx, r, newlyReached)
	}
}

// reportForeign warns of a branch of another cluster that is still prepared after its
// deadline. Most likely this cluster has replaced that one, and nobody will finish the branch.
func (s *sweeper) reportForeign(r *resource, l rm.Listing) {
	cluster := s.replica.Members().Cluster
	nowMs := s.machine.wallMs(time.Now())
	i := slices.IndexFunc(l.Branches, func(x wire.XID) bool { return x.Tx.Cluster != cluster && x.Tx.DeadlineMs() < nowMs })
	if i >= 0 && s.throttle.allow("foreign "+r.name) {
		s.log.Warn("a resource holds a prepared branch of another cluster, which this one leaves alone",
			"resource", r.name, "xid", l.Branches[i].String())
	}
}

// finish commits or rolls back one branch, off the loop. The replica is told only that the
// order has been tried. It learns from a later listing whether the branch is gone.
func (s *sweeper) finish(ctx context.Context, o replica.Order) {
	r := s.resource
	call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	span := s.traces.Finish(call, r.name, o.XID, o.Outcome)
	err := r.Finish(call, o.XID, o.Outcome)
	span.End(err)
	log := s.log.With("resource", r.name, "xid", o.XID.String(), "outcome", o.Outcome.String())
	switch {
	case err == nil:
		log.Info("finished a branch")
		crashpoint.Reach(crashpoint.AfterFinish)
	case errors.Is(err, rm.ErrNotPrepared), errors.Is(err, rm.ErrBusy), ctx.Err() != nil:
		// Somebody else has finished the branch or still holds it, or this node is stopping.
		// None of those is a fault of the resource.
	default:
		if s.throttle.allow("finish " + r.name) {
			log.Warn("cannot finish a branch, and will keep trying", "error", err)
		}
		s.sched.onLoop(func() {
			r.last.finishErr = err
			r.last.stuck = o.XID
		})
	}
	s.sched.onLoop(func() { s.replica.Done(o) })
}
