package webhook

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

var errEnded = errors.New("the branch has ended")

// work is a branch in the application's hands. The service hears nothing of one
// that makes no call.
type work struct {
	client   *Client
	xid      wire.XID
	database wire.StoreID
	deadline time.Time
	turn     chan struct{} // held for each call and Prepare; Finish does not wait for it

	mu        sync.Mutex
	calls     int
	preparing bool  // the branch may be prepared
	refusal   error // why no more may be sent
}

func (w *work) Store() wire.StoreID { return w.database }

// runInTurn runs a call or the prepare, one at a time, and tells it how many calls the branch
// has made. A failure is recorded before the next has its turn, so the branch cannot be
// prepared with a part missing.
func (w *work) runInTurn(ctx context.Context, prepare bool, run func(ctx context.Context, calls int) error) error {
	ctx, cancel := context.WithDeadline(ctx, w.deadline)
	defer cancel()
	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
	case <-ctx.Done():
	}
	calls, err := w.admit(ctx, prepare)
	if err == nil {
		err = run(ctx, calls)
	}
	if err != nil {
		w.fail(err)
	}
	return err
}

func (w *work) admit(ctx context.Context, prepare bool) (calls int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := cmp.Or(w.refusal, ctx.Err()); err != nil {
		return 0, err
	}
	if prepare {
		w.preparing = true
		w.refusal = errEnded
	} else {
		w.calls++
	}
	return w.calls, nil
}

func (w *work) fail(cause error) { w.refuse(fmt.Errorf("an earlier call failed: %w", cause)) }

// refuse stops any further call or prepare, so what it returns can no longer change.
func (w *work) refuse(why error) (called, preparing bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.refusal = cmp.Or(w.refusal, why)
	return w.calls > 0, w.preparing
}

func (w *work) call(ctx context.Context, req *http.Request) (resp *http.Response, err error) {
	e := w.client.endpoint
	err = w.runInTurn(ctx, false, func(ctx context.Context, number int) (err error) {
		req := req.Clone(ctx)
		req.URL = e.url.ResolveReference(req.URL)
		if req.Header == nil {
			req.Header = http.Header{}
		}
		req.Header.Set(xidHeader, w.xid.String())
		req.Header.Set(callHeader, strconv.Itoa(number))
		req.Header.Set(timeoutHeader, strconv.FormatInt(max(time.Until(w.deadline).Milliseconds(), 0)+1, 10))
		var body []byte
		resp, body, err = e.exchange(req) //nolint:bodyclose // the caller closes it
		if err == nil && resp.StatusCode/100 != 2 {
			w.fail(fmt.Errorf("status %d, %s", resp.StatusCode, e.quote(string(body))))
		}
		return err
	})
	return resp, err
}

func (w *work) Prepare(ctx context.Context) error {
	return w.runInTurn(ctx, true, func(ctx context.Context, calls int) error {
		if calls == 0 {
			return nil
		}
		database, err := w.client.prepare(ctx, w.xid)
		if err == nil && database != w.database {
			return fmt.Errorf("the service had database %v when the branch began, and now has database %v", w.database, database)
		}
		return err
	})
}

func (w *work) Release() { w.refuse(errEnded) }

// Finish fails if the service says that a branch which may be prepared is absent. That does
// not show that the branch has ended, since the answer may come from another database.
func (w *work) Finish(ctx context.Context, outcome wire.Outcome) error {
	switch called, preparing := w.refuse(errEnded); {
	case outcome == wire.Undecided:
		return errUndecided
	case outcome == wire.Committed && !preparing:
		return errors.New("a branch that is not prepared cannot commit")
	case !called:
		return nil
	case preparing:
		return w.client.Finish(ctx, w.xid, outcome)
	default:
		// This only frees the locks before the deadline. No prepare can follow.
		_ = w.client.Finish(ctx, w.xid, outcome)
		return nil
	}
}
