package kv

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	errUndecided = errors.New("a branch is finished by a commit or a rollback, not while it is undecided")
	errEnded     = errors.New("the branch has ended")
	errPrepared  = errors.New("the branch has been asked to prepare already")
	errTimeout   = errors.New("the branch's timeout has passed")
)

// work is a branch. It lives on the link that it began on until it is prepared.
type work struct {
	dialer   *dialer
	link     *link
	xid      string
	owner    uint64
	deadline time.Time
	turn     chan struct{} // held for each add and Prepare; Finish does not wait for it

	// mu is held while sending, so that nothing opens the branch after its rollback.
	mu        sync.Mutex
	opened    bool  // the server may know of the branch
	preparing bool  // a Prepare was sent
	refusal   error // why no more may be sent
}

func (w *work) Store() wire.StoreID { return w.link.database }

func (w *work) add(ctx context.Context, key string, delta int64) (int64, error) {
	if err := kvproto.CheckKey(key); err != nil {
		w.fail(err)
		return 0, err
	}
	return w.do(ctx, kvproto.Message{Kind: kvproto.Add, Key: key, Value: delta})
}

func (w *work) Prepare(ctx context.Context) error {
	w.mu.Lock()
	opened := w.opened
	w.mu.Unlock()
	if !opened {
		// The server must know the branch first, or a rollback over another
		// connection could overtake the prepare and find nothing to stop.
		if _, err := w.do(ctx, kvproto.Message{Kind: kvproto.Open}); err != nil {
			return err
		}
	}
	_, err := w.do(ctx, kvproto.Message{Kind: kvproto.Prepare})
	return err
}

// do makes one request. A failure is recorded before the next request has its turn, so the
// branch cannot be prepared with a part missing.
func (w *work) do(ctx context.Context, m kvproto.Message) (value int64, err error) {
	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
	case <-ctx.Done():
	}
	var r request
	if err = ctx.Err(); err == nil {
		r, err = w.send(m)
	}
	if err == nil {
		m, err = w.link.await(ctx, r)
	}
	if err != nil {
		w.fail(err)
		return 0, err
	}
	return m.Value, nil
}

func (w *work) send(m kvproto.Message) (request, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.refusal != nil {
		return request{}, w.refusal
	}
	if !w.opened {
		left := time.Until(w.deadline)
		if left <= 0 {
			return request{}, errTimeout
		}
		w.opened = true
		m.TimeoutMs = uint32(min(left.Milliseconds()+1, math.MaxUint32))
	}
	if m.Kind == kvproto.Prepare {
		w.preparing = true
		w.refusal = errPrepared
	}
	m.XID, m.Owner = w.xid, w.owner
	return w.link.send(m), nil
}

func (w *work) fail(cause error) { w.giveUp(fmt.Errorf("an earlier operation failed: %w", cause)) }

// giveUp refuses further work and, unless the branch may be prepared, frees its
// locks without waiting.
func (w *work) giveUp(why error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.refusal != nil {
		return
	}
	w.refusal = why
	if w.opened {
		w.link.conn.Send(w.message(kvproto.Abandon))
	}
}

func (w *work) message(kind kvproto.Kind) kvproto.Message {
	return kvproto.Message{Kind: kind, XID: w.xid, Owner: w.owner}
}

func (w *work) Release() { w.giveUp(errEnded) }

func (w *work) Finish(ctx context.Context, outcome wire.Outcome) error {
	w.giveUp(errEnded)
	w.mu.Lock()
	preparing := w.preparing
	w.mu.Unlock()
	switch {
	case outcome == wire.Aborted && preparing:
		return w.finish(ctx, kvproto.Abandon)
	case outcome == wire.Aborted:
		return nil // no Prepare was sent, and now none can be
	case outcome == wire.Committed && preparing:
		return w.finish(ctx, kvproto.Commit)
	case outcome == wire.Committed:
		return rm.ErrNotPrepared
	default:
		return errUndecided
	}
}

// finish may use a later link, as long as that leads to the same database.
func (w *work) finish(ctx context.Context, kind kvproto.Kind) error {
	l, err := w.dialer.connect(ctx)
	if err != nil {
		return err
	}
	if l.database != w.Store() {
		return fmt.Errorf("the branch is in database %v, and the server now has database %v", w.Store(), l.database)
	}
	_, err = l.call(ctx, w.message(kind))
	return err
}
