package driver

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// newDriver returns a driver of the protocol Floor on three null ledgers.
func newDriver(t *testing.T, job Job) *driver {
	job.Clients, job.Slices, job.Timeout = 1, tenths, time.Minute
	d := &driver{job: job, protocol: withDecisionLog(noLog{}, job.Timeout), told: make([]outcomeCounts, job.Clients)}
	for _, name := range []string{"a", "b", "c"} {
		spec := bank.Spec{Name: name, URL: resource.NullURL}
		l, err := bank.OpenAccounts(t.Context(), spec, job.Clients, job.Clients)
		if err != nil {
			t.Fatal(err)
		}
		d.job.Ledgers, d.ledgers = append(d.job.Ledgers, spec), append(d.ledgers, l)
	}
	return d
}

const tenths = 10

func (d *driver) measure(ctx context.Context) (last Result, err error) {
	err = d.run(ctx, func(r Result) error { last = r; return nil })
	return last, err
}

// loose is a transaction whose branches nobody ends.
type loose struct{ branches []rm.Work }

func (tx *loose) Enlist(ctx context.Context, src rm.Source) (rm.Work, error) {
	w, err := src.Begin(ctx, wire.XID{}, time.Minute)
	tx.branches = append(tx.branches, w)
	return w, errors.Join(err, w.Prepare(ctx))
}

func TestTheAuditCatchesABrokenProtocol(t *testing.T) {
	const commit, abort, leave = wire.Committed, wire.Aborted, wire.Undecided
	for want, outcomes := range map[string][]wire.Outcome{
		"b shows 0 transfers":             {abort, abort, abort},
		"account 0 in c has changed by 0": {commit, commit, abort},
		"c still holds":                   {commit, commit, leave},
	} {
		d := newDriver(t, Job{Duration: time.Millisecond})
		d.protocol.run = func(ctx context.Context, w work) error {
			var tx loose
			err := w(ctx, &tx)
			for i, outcome := range outcomes {
				if outcome != leave {
					err = errors.Join(err, tx.branches[i].Finish(ctx, outcome))
				}
			}
			return err
		}
		if _, err := d.measure(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", outcomes, err, want)
		}
	}
}

type refusing struct{ noLog }

func (refusing) Commit(context.Context, wire.TxID) (wire.Outcome, error) { return wire.Aborted, nil }

func TestAFailureNeedsAFault(t *testing.T) {
	for _, faulty := range []bool{false, true} {
		d := newDriver(t, Job{Duration: time.Millisecond, Faulty: faulty})
		d.protocol = withDecisionLog(refusing{}, time.Minute)
		r, err := d.measure(t.Context())
		if (err == nil) != faulty || faulty && (r.Aborted == 0 || r.Committed != 0) {
			t.Errorf("with a fault %v: %+v, %v", faulty, r, err)
		}
	}
}

func TestAnOpenLoopChargesAStallToAllThatItHoldsUp(t *testing.T) {
	const duration, stall = 100 * time.Millisecond, 300 * time.Millisecond
	d := newDriver(t, Job{Duration: duration, Rate: 1000})
	run, stallOnce := d.protocol.run, sync.OnceFunc(func() { time.Sleep(stall) })
	d.protocol.run = func(ctx context.Context, w work) error {
		stallOnce()
		return run(ctx, w)
	}
	r, err := d.measure(t.Context())
	if err != nil || r.Committed != 100 || r.P50 < stall-duration {
		t.Errorf("%+v (%v), want 100 commits that all waited at least %v", r, err, stall-duration)
	}
}
