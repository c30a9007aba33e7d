package node

import (
	"context"
	"log/slog"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// maxUnexamined bounds the branches that wait to be examined.
	maxUnexamined = 1 << 16
	// maxReported bounds the branches that are remembered so as not to be reported twice.
	maxReported = 1 << 14
	// An examination asks about up to examineAtOnce branches, and the next one starts no
	// sooner than examinePause after it.
	examineAtOnce  = 4096
	examineTimeout = 2 * time.Minute
	examinePause   = 250 * time.Millisecond
)

// A damageDetector detects heuristic outcomes in one resource. Those are branches that
// somebody, usually an operator, finished against their transaction's outcome; logs and
// metrics call them damage. When a branch in doubt disappears and nobody claims to have
// finished it, the detector asks the database how it ended.
type damageDetector struct {
	name     string
	resource rm.Resource
	count    func(damaged uint32) // is called on the loop after each examination
	sched    *scheduler
	log      *slog.Logger
	throttle *logThrottle

	// These belong to the loop.
	waiting   []replica.Vanished
	inBatch   int             // how many of them the examination under way is about
	stopped   bool            // the resource is being closed, so no examination starts
	successor *damageDetector // has taken over, unless it is nil

	// reported belongs to the examination that is under way.
	reported map[wire.XID]bool
}

// add queues a branch that has disappeared. It runs on the loop. It ignores a branch that the
// database cannot be asked about, because of its kind or because its serial is unknown.
func (d *damageDetector) add(ctx context.Context, v replica.Vanished) {
	if d.successor != nil {
		d.successor.add(ctx, v)
		return
	}
	if _, ok := d.resource.(listing.OutcomeReporter); !ok || v.Branch.Serial == 0 {
		return
	}
	if len(d.waiting) < maxUnexamined {
		d.waiting = append(d.waiting, v)
	} else if d.throttle.allow("unexamined " + d.name) {
		d.log.Warn("too many branches have gone at once to check how each ended", "resource", d.name, "limit", maxUnexamined)
	}
	d.startNext(ctx)
}

// takeOver queues what the detector of an earlier URL has not begun to examine. The rest
// follows if its examination fails.
func (d *damageDetector) takeOver(ctx context.Context, old *damageDetector) {
	old.successor = d
	for _, v := range old.waiting[old.inBatch:] {
		d.add(ctx, v)
	}
}

// startNext starts an examination, off the loop, unless one is under way. Branches stay in
// the queue until their examination succeeds, so one that fails is repeated.
func (d *damageDetector) startNext(ctx context.Context) {
	if d.inBatch > 0 || d.stopped || len(d.waiting) == 0 || ctx.Err() != nil {
		return
	}
	batch := d.waiting[:min(len(d.waiting), examineAtOnce)]
	d.inBatch = len(batch)
	d.sched.spawn(func() {
		damaged, err := d.examine(ctx, batch)
		if err != nil && ctx.Err() == nil && d.throttle.allow("examine "+d.name) {
			d.log.Warn("cannot check how a branch ended, and will keep trying", "resource", d.name, "error", err)
		}
		_ = wait.Sleep(ctx, examinePause) // startNext notices if ctx has ended
		d.sched.onLoop(func() {
			d.count(damaged)
			d.inBatch = 0
			if err == nil {
				// The rest is copied, so that the memory of a long queue is released.
				d.waiting = append([]replica.Vanished(nil), d.waiting[len(batch):]...)
			} else if d.successor != nil {
				for _, v := range batch {
					d.successor.add(ctx, v)
				}
			}
			d.startNext(ctx)
		})
	})
}

// examine asks the database how each branch ended, and reports those that contradict their
// transaction's outcome. It returns how many it has reported.
func (d *damageDetector) examine(ctx context.Context, batch []replica.Vanished) (damaged uint32, err error) {
	ctx, cancel := context.WithTimeout(ctx, examineTimeout)
	defer cancel()
	server, err := listing.Peek(ctx, d.resource)
	if err != nil {
		return 0, err
	}
	serials := make([]uint64, len(batch))
	for i, v := range batch {
		serials[i] = v.Branch.Serial
	}
	outcomes, err := listing.Outcomes(ctx, d.resource, server, serials)
	if err != nil {
		return 0, err
	}
	for _, v := range batch {
		xid := wire.XID{Tx: v.Tx, Branch: v.Branch.Branch}
		found := outcomes[v.Branch.Serial]
		// Any server has an answer for any serial, but in another database or another term the
		// serial may belong to an unrelated transaction.
		sameHistory := v.Branch.Store == server.Store && v.Term == server.History.Term
		contradicts := found != wire.Undecided && found != v.Due
		if sameHistory && contradicts && !d.reported[xid] {
			d.report(xid, v.Due, found)
			damaged++
		}
	}
	return damaged, nil
}

func (d *damageDetector) report(xid wire.XID, due, found wire.Outcome) {
	if d.reported == nil || len(d.reported) == maxReported {
		d.reported = make(map[wire.XID]bool)
	}
	d.reported[xid] = true
	repair := "undo this branch's writes in the resource by hand"
	if due == wire.Committed {
		repair = "make this branch's writes again in the resource by hand"
	}
	d.log.Error("DAMAGE: a branch was finished against its transaction's outcome, and the nodes cannot fix that",
		"resource", d.name, "xid", xid.String(), "outcome", due.String(), "found", found.String(), "repair", repair)
}
