package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// overrideTimeout is how long each node gets to answer. A node of protocol version 1 never does.
const overrideTimeout = 2 * time.Second

// Close has the nodes close a case on an operator's order, and waits until the transaction no
// longer waits for that resource or the timeout has passed. It needs the admin key. It changes
// nothing if the order contradicts what any node that answers knows.
func (c Cluster) Close(ctx context.Context, order wire.Override, timeout time.Duration) (Transaction, error) {
	p := c.ask(ctx, nodeinfo.Question{Tx: &order.Tx})
	before, err := p.transaction(order.Tx)
	if err == nil {
		err = p.checkOverride(before, order.Outcome)
	}
	if err == nil {
		err = c.override(ctx, p.overrideTargets(before, order.Resource), order)
	}
	if err != nil {
		return before, err
	}
	for giveUp := time.Now().Add(timeout); ; {
		// A node's reply to this also shows that it has synced what the override changed.
		p := c.ask(ctx, nodeinfo.Question{Tx: &order.Tx})
		t, err := p.transaction(order.Tx)
		if err != nil || !t.waitsIn(order.Resource) || p.asked.After(giveUp) || ctx.Err() != nil {
			return t.keepOutcome(before), err
		}
		_ = wait.Sleep(ctx, resolveEvery) // the next turn notices if ctx has ended
	}
}

func (t Transaction) waitsIn(resource string) bool {
	open := func(c Case) bool { return c.Resource == resource }
	prepared := func(in Instance) bool { return in.Resource == resource && in.State == StatePrepared }
	return slices.ContainsFunc(t.Cases, open) || slices.ContainsFunc(t.Instances, prepared)
}

func (p poll) checkOverride(t Transaction, stated wire.Outcome) error {
	known := t.Outcome
	// Only a branch of a commit is ever noted as finished.
	if slices.ContainsFunc(t.Instances, func(in Instance) bool { return in.State == StateCommitted }) {
		known = Committed
	}
	switch {
	case !p.majority(p.votesCount):
		return fmt.Errorf("no majority of the nodes can say what it knows of the transaction: %s", p.absentees())
	case known == Pending:
		return errors.New("the transaction is not decided, and only the nodes can decide it: run `pcnode tx resolve`")
	case known != Forgotten && string(known) != stated.String():
		return fmt.Errorf("the transaction is known to have %s, so it cannot be closed as %v", known, stated)
	default:
		return nil
	}
}

// overrideTargets returns the nodes to send an order to. If some can list the branch's database,
// only they get it: the others would give up on a branch that those can still finish.
func (p poll) overrideTargets(t Transaction, resource string) []member {
	var database wire.StoreID
	if i := slices.IndexFunc(t.Instances, func(in Instance) bool { return in.OnRoster && in.Resource == resource }); i >= 0 {
		database = t.Instances[i].member.Store
	}
	lists := func(s nodeinfo.Sweep) bool {
		return s.Resource == resource && s.Listed && (database == 0 || s.Database == database)
	}
	able := slices.DeleteFunc(p.replied(), func(m member) bool { return !slices.ContainsFunc(m.reply.Sweeps, lists) })
	if len(able) == 0 {
		return p.replied()
	}
	return able
}

// override succeeds if any of the nodes has acted.
func (c Cluster) override(ctx context.Context, nodes []member, order wire.Override) error {
	var refusals []string
	for _, m := range nodes {
		if err := c.overrideAt(ctx, m.Address, order); err != nil {
			refusals = append(refusals, m.Name+": "+textutil.Printable(err.Error()))
		}
	}
	if len(refusals) < len(nodes) {
		return nil
	}
	return fmt.Errorf("no node has closed anything in resource %s (%s)", textutil.Printable(order.Resource), strings.Join(refusals, "; "))
}

func (c Cluster) overrideAt(ctx context.Context, address string, order wire.Override) error {
	ctx, cancel := context.WithTimeout(ctx, overrideTimeout)
	defer cancel()
	var refusal error
	_, err := status.ExchangeBecause(ctx, address, c.file.Keys.Tool(), wire.Hello{}, audit.Because(order.Reason), order, func(m wire.Message) bool {
		if refused, ok := m.(wire.ChangeRefused); ok {
			refusal = errors.New(refused.Reason)
		}
		_, done := m.(wire.Override)
		return done || refusal != nil
	})
	if err != nil {
		return fmt.Errorf("it has not answered, perhaps since its version is too old: %w", err)
	}
	return refusal
}
