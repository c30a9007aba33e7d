package webhook

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxTimeout is the longest timeout that a transaction may have, plus a second for rounding.
const maxTimeout = 24*time.Hour + time.Second

var errPanicked = errors.New("the service panicked")

// Call runs work in the branch that r's headers name. The handler must first have
// authenticated r, as it would any request. tx admits only the Server's source,
// and ctx ends with the request, at the deadline or at a rollback.
//
// It returns work's error, or why r has no place in a branch. Either rolls the
// branch back, and the handler must then answer with a status that is not 2xx.
func (s *Server) Call(r *http.Request, work func(ctx context.Context, tx rm.Tx) error) error {
	xid, err := wire.ParseXID(r.Header.Get(xidHeader))
	if err != nil {
		return fmt.Errorf("%s: %w", xidHeader, err)
	}
	number, timeout, err := parseCall(r.Header)
	if err != nil {
		s.branches.drop(xid, err)
		return err
	}
	b, err := s.branches.find(xid)
	if number == 1 && errors.Is(err, errUnknown) {
		b, err = s.branches.open(xid, timeout)
	}
	if err != nil {
		return err
	}
	return b.call(r.Context(), s.source, number, work)
}

func parseCall(h http.Header) (number int, timeout time.Duration, err error) {
	number, err = strconv.Atoi(h.Get(callHeader))
	if err != nil || number < 1 {
		return 0, 0, fmt.Errorf("%s must number the branch's calls from 1", callHeader)
	}
	ms, err := strconv.ParseInt(h.Get(timeoutHeader), 10, 64)
	if err != nil || ms < 1 || ms > maxTimeout.Milliseconds() {
		return 0, 0, fmt.Errorf("%s must be the milliseconds until the deadline, from 1 to a day's", timeoutHeader)
	}
	return number, time.Duration(ms) * time.Millisecond, nil
}

func (b *branch) call(ctx context.Context, source rm.Source, number int, work func(context.Context, rm.Tx) error) (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	// Every return overwrites this, so the deferred function sees it only after a panic.
	err = errPanicked
	defer func() {
		if err != nil {
			b.end(err)
		}
	}()
	b.calls++
	if number != b.calls {
		return fmt.Errorf("call %d came where call %d was due, so one was lost or repeated", number, b.calls)
	}
	// The work's context keeps the request's values, and also ends when the branch does.
	ctx, cancel := context.WithDeadline(ctx, b.deadline)
	defer cancel()
	defer context.AfterFunc(b.ctx, cancel)()
	if b.work == nil {
		begun, err := source.Begin(ctx, b.xid, time.Until(b.deadline))
		if err != nil {
			return err
		}
		b.work = begun
	}
	return work(ctx, soleBranch{source, b.work})
}

// A soleBranch is a transaction as a service's handler sees it.
type soleBranch struct {
	source rm.Source
	work   rm.Work
}

func (tx soleBranch) Enlist(_ context.Context, src rm.Source) (rm.Work, error) {
	if src != tx.source {
		return nil, fmt.Errorf("resource %s is not the source that the Server was given", src.Name())
	}
	return tx.work, nil
}
