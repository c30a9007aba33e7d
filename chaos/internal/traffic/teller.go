package traffic

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/rm"
)

// The prefixes of a ledger's keys. A marker is named after its transaction, and
// holds what that added to an account of the same ledger.
const (
	AccountPrefix = "account/"
	MarkerPrefix  = "transfer/"
)

const (
	// Most tellers draw from many accounts and seldom conflict, so that one application's
	// locks do not stop the others. Every fourth is busy: it queues for the same few.
	accounts     = 5000
	busyAccounts = 4
	busyEvery    = 4

	maxLegs   = 4
	maxAmount = 1000
	// timeout is longer than a freeze, so that the nodes take some transfers over because
	// their application is gone, and others because their deadline has passed.
	timeout = 4 * time.Second
	// The retention counts from the deadline, so a transfer with shortTimeout can
	// be forgotten while a standby is stalled.
	shortTimeout = time.Second
)

var errOnPurpose = errors.New("failed on purpose")

// A teller makes one transfer after another.
type teller struct {
	*app
	random   *rand.Rand
	accounts int
	http     *bank.HTTPCaller // nil if it uses the SDK
	// lastCommitTime is how long the last commit took. Cancellations and short timeouts
	// are scaled by it, so that they fall within a commit on a machine of any speed.
	lastCommitTime time.Duration
}

func (t *teller) run(stop context.Context) error {
	transfer := t.transfer
	if t.http != nil {
		transfer = t.transferOverHTTP
	}
	for stop.Err() == nil {
		if err := transfer(context.WithoutCancel(stop)); err != nil {
			return fmt.Errorf("making or recording a transfer: %w", err)
		}
	}
	return nil
}

// transfer fails only if it cannot record what it does.
func (t *teller) transfer(ctx context.Context) error {
	began := history.Entry{Kind: history.Began, Intent: t.drawIntent(), Legs: t.drawLegs()}
	moment, limit := t.drawTiming(began.Intent)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var recordErr error
	var written time.Time
	result := t.client.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		began.Tx = tx.ID()
		recordErr = t.record(began)
		if recordErr != nil {
			return recordErr
		}
		if err := t.write(ctx, t.withHalt(ctx, tx, began), began); err != nil {
			return err
		}
		written = time.Now()
		if began.Intent == history.Fail {
			return errOnPurpose
		}
		if began.Intent == history.Cancel {
			time.AfterFunc(moment, cancel)
		}
		return nil
	}, client.Timeout(limit))

	ended := history.Entry{Kind: history.Kind(bank.Outcome(result)), Tx: began.Tx}
	if result == nil {
		t.lastCommitTime = min(time.Since(written), timeout/4)
	} else {
		ended.Note = fmt.Sprintf("%.400s", result)
	}
	if result != nil && written.IsZero() {
		defer time.Sleep(retryPause)
	}
	if began.Tx == "" || recordErr != nil {
		return recordErr
	}
	return t.record(ended)
}

// drawTiming draws a moment in a commit, and returns it with the transfer's timeout.
func (t *teller) drawTiming(intent history.Intent) (moment, limit time.Duration) {
	moment = time.Duration(t.random.Float64() * float64(t.lastCommitTime))
	if intent == history.Hurry {
		return moment, 2*moment + time.Millisecond
	}
	if t.MixTimeouts && t.random.IntN(2) == 0 {
		return moment, shortTimeout
	}
	return moment, timeout
}

func (t *teller) drawIntent() history.Intent {
	switch percent := t.random.IntN(100); {
	case percent < 2:
		return history.Fail
	case percent < 4:
		return history.Cancel
	case percent < 5:
		return history.Hurry
	default:
		return history.Commit
	}
}

// drawLegs has one account pay the others. The legs are in the order of the
// resources, which every teller locks in, so there is no deadlock.
func (t *teller) drawLegs() []history.Leg {
	chosen := t.random.Perm(len(t.ledgers))[:2+t.random.IntN(min(len(t.ledgers), maxLegs)-1)]
	slices.Sort(chosen)
	legs := make([]history.Leg, len(chosen))
	payer := t.random.IntN(len(chosen))
	for i, ledger := range chosen {
		legs[i].Resource = t.ledgers[ledger].Name()
		legs[i].Account = strconv.Itoa(t.random.IntN(t.accounts))
		if i != payer {
			legs[i].Delta = 1 + t.random.Int64N(maxAmount)
			legs[payer].Delta -= legs[i].Delta
		}
	}
	return legs
}

func (a *app) ledger(leg history.Leg) bank.Ledger {
	return a.ledgers[slices.IndexFunc(a.ledgers, func(l bank.Ledger) bool { return l.Name() == leg.Resource })]
}

func keys(began history.Entry, leg history.Leg) []string {
	return []string{AccountPrefix + leg.Account, MarkerPrefix + began.Tx}
}

func (t *teller) write(ctx context.Context, tx rm.Tx, began history.Entry) error {
	for _, leg := range began.Legs {
		for _, key := range keys(began, leg) {
			if err := t.ledger(leg).Add(ctx, tx, key, leg.Delta); err != nil {
				return err
			}
		}
	}
	return nil
}

// withHalt makes tx a candidate for the halt that the parent has ordered, if any.
// The first to reach the halt point waits there for SIGCONT.
func (a *app) withHalt(ctx context.Context, tx rm.Tx, began history.Entry) rm.Tx {
	wanted := a.haltAt.Load()
	if wanted == nil || len(began.Legs) != 2 || began.Intent != history.Commit {
		return tx
	}
	committing := false // a rollback passes the last two halt points as well
	return bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
		committing = committing || point == bank.BeforePrepare
		if !committing || point != *wanted || !a.haltAt.CompareAndSwap(wanted, nil) {
			return
		}
		if a.record(history.Entry{Kind: history.Halted, Tx: began.Tx, Note: string(point)}) == nil {
			select {
			case <-a.resume:
			case <-ctx.Done():
			}
		}
	})
}
