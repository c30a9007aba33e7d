package agent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
)

// ErrUnavailable is the cause when no majority of the nodes can be reached, or
// will take a new transaction.
var ErrUnavailable = errors.New("no majority of the nodes is available")

func (a *Agent) announce() {
	if a.news != nil {
		close(a.news)
		a.news = nil
	}
}

// await runs check, alone, whenever a node is heard of, until it returns nil or says
// that waiting is hopeless, or patience runs out.
func (a *Agent) await(ctx context.Context, patience time.Duration, check func() (hopeless bool, err error)) error {
	var expired <-chan time.Time
	for last := false; ; {
		if err := a.Interrupted(ctx); err != nil {
			return err
		}
		a.mu.Lock()
		hopeless, err := check()
		if err != nil && a.news == nil {
			a.news = make(chan struct{})
		}
		news := a.news
		a.mu.Unlock()
		if err == nil || hopeless || last {
			return err
		}
		if expired == nil {
			expired = time.After(patience)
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
func (a *Agent) AwaitMajority(ctx context.Context, patience time.Duration) error {
	return a.await(ctx, patience, a.majority)
}

// AwaitCapacity returns nil as soon as a reachable majority takes new transactions. It fails at
// once if most nodes are at a limit. If fewer are, a node that is still being dialled may
// complete the majority, so it waits.
func (a *Agent) AwaitCapacity(ctx context.Context, patience time.Duration) error {
	return a.await(ctx, patience, func() (hopeless bool, err error) {
		if hopeless, err = a.majority(); err != nil {
			return hopeless, err
		}
		if node, why := a.session.Refusing(a.now()); why != 0 {
			return a.session.MostRefuse(), fmt.Errorf("%w: node %s takes no new transactions: %v", ErrUnavailable, node, why)
		}
		return false, nil
	})
}

// Unavailable returns nil if a majority is reachable now.
func (a *Agent) Unavailable() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	_, err := a.majority()
	return err
}

// majority says what is wrong with each node that is not connected, unless enough
// are. Waiting is hopeless when most have rejected the credential.
func (a *Agent) majority() (hopeless bool, err error) {
	var details []string
	if s, now := a.session, a.now(); s != nil && s.CanCommit(now) {
		return false, nil
	} else if s != nil {
		details = append(details, fmt.Sprintf("%d of %d answer", s.Reachable(now).Len(), len(s.Members().Nodes)))
	}
	rejections := 0
	for _, d := range a.dialers {
		if d.trouble != nil {
			details = append(details, fmt.Sprintf("%s: %v", d.address, d.trouble))
		}
		if errors.Is(d.trouble, transport.ErrCredential) {
			rejections++
		}
	}
	if len(details) == 0 {
		return false, ErrUnavailable
	}
	return rejections > len(a.dialers)/2, fmt.Errorf("%w (%s)", ErrUnavailable, strings.Join(details, "; "))
}
