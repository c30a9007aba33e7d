package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	keepTick  = 5 * session.Tick
	warnEvery = time.Minute
)

// A keeper makes the calls to a resource that a session.Keeper asks for.
type keeper struct {
	agent    *Agent
	name     string
	resource rm.Resource
	state    *session.Keeper // guarded by the agent's lock
	wake     chan struct{}
	warnAt   atomic.Int64 // the earliest time, on the session's clock, for the next warning
}

// A keptDatabase is what the last listing of a kept resource said of it.
type keptDatabase struct {
	identity wire.StoreID
	roles    []string // the keeper's own role, in a database where only some roles can finish a branch
}

func keptAs(l rm.Listing) keptDatabase {
	if l.Role == "" {
		return keptDatabase{identity: l.Store}
	}
	return keptDatabase{l.Store, []string{l.Role}}
}

// Keep finishes the branches that are left prepared in r, until Close. It lists r
// first, so that a wrong URL is an error and not a line in a log.
func (a *Agent) Keep(ctx context.Context, name string, r rm.Resource) error {
	if err := a.awaitAllowed(ctx, name); err != nil {
		return err
	}
	first, err := listing.Peek(ctx, r)
	if c, ok := r.(interface{ Check(context.Context) error }); ok && err == nil {
		err = c.Check(ctx)
	}
	if err != nil {
		return err
	}
	k := &keeper{agent: a, name: name, resource: r, wake: make(chan struct{}, 1)}
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, kept := a.kept[name]; kept {
		return errors.New("this client keeps a resource of that name already")
	}
	if err := a.Interrupted(ctx); err != nil {
		return err
	}
	a.kept[name] = keptAs(first)
	k.state = a.session.Keep(a.now(), name)
	k.state.Hurry()
	a.tasks.Go(k.run)
	k.call(k.advise)
	a.flush()
	return nil
}

func (k *keeper) run() {
	a := k.agent
	ticker := time.NewTicker(keepTick)
	defer ticker.Stop()
	for a.life.Err() == nil {
		k.startDueCalls()
		select {
		case <-ticker.C:
		case <-k.wake:
		case <-a.life.Done():
		}
	}
}

// startDueCalls starts to finish the branches whose outcomes are known, and to list the
// resource if a listing is due.
func (k *keeper) startDueCalls() {
	a := k.agent
	a.mu.Lock()
	defer a.mu.Unlock()
	now := a.now()
	for o, ok := k.state.Next(); ok; o, ok = k.state.Next() {
		k.call(func(ctx context.Context) { k.finish(ctx, o) })
	}
	if request, due := k.state.Begin(now); due {
		k.call(func(ctx context.Context) { k.list(ctx, request) })
	}
	a.flush()
}

// call uses the resource in a goroutine of its own, so that the agent's lock is not held
// meanwhile. The sweep bounds how many calls are in flight.
func (k *keeper) call(use func(context.Context)) {
	k.agent.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(k.agent.life, limit.ResourceCall)
		defer cancel()
		use(ctx)
		select {
		case k.wake <- struct{}{}:
		default:
		}
	})
}

// advise logs the risks in the resource's set-up that are no reason to refuse it.
func (k *keeper) advise(ctx context.Context) {
	for _, risk := range setup.Risks(ctx, k.resource) {
		slog.Warn("a kept resource is set up in a risky way", "resource", k.name, "risk", risk.What, "fix", risk.Fix)
	}
}

func (k *keeper) list(ctx context.Context, request sweep.Request) {
	result, err := listing.Fetch(ctx, k.resource, request)
	opened, err := k.listed(result, err)
	if err != nil {
		k.warn("cannot sweep a kept resource", err)
	}
	for _, c := range opened {
		slog.Error("a branch of a kept resource needs an operator: see `pcnode tx show`", "resource", k.name, "tx", c.Tx.String(), "case", c.Kind.String())
	}
}

// listed gives the sweep a listing, or the error that came instead. It returns the cases that
// the listing has opened, or why the listing cannot be used.
func (k *keeper) listed(result sweep.Result, err error) (opened []wire.Case, _ error) {
	a := k.agent
	a.mu.Lock()
	defer a.mu.Unlock()
	if err != nil {
		k.state.Failed(a.now())
	} else {
		opened, err = k.state.Listed(a.now(), result)
	}
	if err == nil {
		a.kept[k.name] = keptAs(result.Listing)
		a.announce()
	}
	a.flush()
	return opened, err
}

func (k *keeper) finish(ctx context.Context, o rm.Order) {
	err := k.resource.Finish(ctx, o.XID, o.Outcome)
	k.agent.mu.Lock()
	k.state.Done(o.XID)
	k.agent.mu.Unlock()
	// These two errors mean that somebody else got to the branch first. The next listing
	// shows whether it is finished.
	if err != nil && !errors.Is(err, rm.ErrNotPrepared) && !errors.Is(err, rm.ErrBusy) {
		k.warn("cannot finish a branch of a kept resource, and will keep trying", fmt.Errorf("%v: %w", o.XID, err))
	}
}

// warn logs at most once every warnEvery, and not at all once the agent is closed.
func (k *keeper) warn(message string, err error) {
	now := k.agent.now()
	at := k.warnAt.Load()
	if k.agent.life.Err() == nil && int64(now) >= at && k.warnAt.CompareAndSwap(at, int64(now+warnEvery)) {
		slog.Warn(message, "resource", k.name, "error", err)
	}
}

// checkKept refuses a branch that the keeper would never find.
func checkKept(kept, database wire.StoreID) error {
	if kept == database {
		return nil
	}
	return fmt.Errorf("the resource given to Keep is another database, so nobody could finish it after a crash: this is database %v, and that is %v", database, kept)
}
