package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ErrUnavailable is the cause when no majority of the nodes can be reached, or
// will take a new transaction.
var ErrUnavailable = errors.New("no majority of the nodes is available")

// announce has every call of await check its condition again. The caller holds a.mu.
func (a *Agent) announce() {
	if a.news != nil {
		close(a.news)
		a.news = nil
	}
}

// announceChange is announce if the nodes' availability has changed. Waking all who wait at
// each message would keep a busy process from ever catching up. The caller holds a.mu.
func (a *Agent) announceChange() {
	if a.news != nil && a.availability() != a.awaited {
		a.announce()
	}
}

// availability is all that AwaitMajority and AwaitCapacity wait for a change in.
type availability struct {
	reachable ballot.Set
	refusal   wire.Refusal
}

// availability returns how the nodes stand now. The caller holds a.mu.
func (a *Agent) availability() (now availability) {
	if a.session != nil {
		now.reachable = a.session.Reachable(a.now())
		_, now.refusal = a.session.Refusing(a.now())
	}
	return now
}

// await runs check under a.mu, and again whenever there is news of a node or a kept resource.
// It returns when check succeeds or reports a permanent error, or after one last check when
// the timeout has passed.
func (a *Agent) await(ctx context.Context, timeout time.Duration, check func() (permanent bool, err error)) error {
	var expired <-chan time.Time
	for last := false; ; {
		if err := a.Interrupted(ctx); err != nil {
			return err
		}
		a.mu.Lock()
		a.announceChange() // so that all who wait for news have seen the same
		permanent, err := check()
		if err != nil && a.news == nil {
			a.news = make(chan struct{})
			a.awaited = a.availability()
		}
		news := a.news
		a.mu.Unlock()
		if err == nil || permanent || last {
			return err
		}
		if expired == nil {
			expired = time.After(timeout)
		}
		select {
		case <-news:
		case <-a.life.Done():
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), err)
		case <-expired:
			last = true
		}
	}
}

// AwaitMajority returns nil as soon as a majority is reachable.
func (a *Agent) AwaitMajority(ctx context.Context, timeout time.Duration) error {
	return a.await(ctx, timeout, a.majority)
}

// AwaitFirstMajority is AwaitMajority for a configuration that has never worked, so it also fails
// at once if the addresses are wrong. Later, the same errors may come from a name that is moving.
func (a *Agent) AwaitFirstMajority(ctx context.Context, timeout time.Duration) error {
	return a.await(ctx, timeout, func() (permanent bool, err error) {
		permanent, err = a.majority()
		return permanent || a.tooFewAddresses(), err
	})
}

// AwaitCapacity returns nil as soon as a reachable majority takes new transactions. It fails at
// once if most nodes are at a limit. If fewer are, a node that is still being dialled may
// complete the majority, so it waits.
func (a *Agent) AwaitCapacity(ctx context.Context, timeout time.Duration) error {
	return a.await(ctx, timeout, func() (permanent bool, err error) {
		if permanent, err = a.majority(); err != nil {
			return permanent, err
		}
		if node, why := a.session.Refusing(a.now()); why != 0 {
			return a.session.MostRefuse(), fmt.Errorf("%w: node %s takes no new transactions: %v", ErrUnavailable, node, why)
		}
		return false, nil
	})
}

// AllKnowDirectCommits reports whether no member is known to be of an earlier release. Such a node
// would tell whoever asks that a transaction has aborted, when it has committed directly.
func (a *Agent) AllKnowDirectCommits() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return !slices.ContainsFunc(a.session.Members().Nodes, func(n wire.Node) bool { return a.older[n.Store] })
}

// Unavailable returns nil if a majority is reachable now.
func (a *Agent) Unavailable() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	_, err := a.majority()
	return err
}

// majority returns nil if a majority is reachable. Otherwise the error says what is wrong
// with each node that is not connected, and is permanent if most have rejected the
// credential. The caller holds a.mu.
func (a *Agent) majority() (permanent bool, err error) {
	var details []string
	if s := a.session; s != nil {
		now, members := a.now(), len(s.Members().Nodes)
		if s.CanCommit(now) {
			return false, nil
		}
		details = append(details, fmt.Sprintf("%d of %d answer", s.Reachable(now).Len(), members))
		if len(a.dialers) < members {
			details = append(details, fmt.Sprintf("the configuration has addresses for only %d, and should list every node", len(a.dialers)))
		}
	}
	rejections := 0
	for _, d := range a.dialers {
		if errors.Is(d.lastErr, transport.ErrCredential) {
			rejections++
		}
		if d.lastErr != nil {
			details = append(details, fmt.Sprintf("%s: %v", d.address, transport.WithoutAddress(d.lastErr)))
		}
	}
	if len(details) == 0 {
		return false, ErrUnavailable
	}
	return rejections > len(a.dialers)/2, fmt.Errorf("%w (%s)", ErrUnavailable, strings.Join(details, "; "))
}

// tooFewAddresses reports whether no majority could be reached even with every node running.
// The caller holds a.mu.
func (a *Agent) tooFewAddresses() bool {
	usable := 0
	for _, d := range a.dialers {
		if errors.Is(d.lastErr, errConnecting) {
			return false
		}
		if !transport.Incompatible(d.lastErr) {
			usable++
		}
	}
	if a.session == nil {
		// Any one node may name members that have replaced those at the wrong addresses.
		return usable == 0
	}
	return usable <= len(a.session.Members().Nodes)/2
}
