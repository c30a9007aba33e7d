package inspect

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
)

const (
	// A node answers from its last look, and then takes another. So the question is repeated
	// every lookEvery until each look has ended since it was first asked, or lookTimeout has passed.
	lookEvery   = 20 * time.Millisecond
	lookTimeout = time.Second
)

// LockWaits is who waits for whom, where either is one of the cluster's transactions.
type LockWaits struct {
	Waits []LockWait `json:"lock_waits,omitempty"`
	// Unseen says of each resource whose waits are missing why they are.
	Unseen []string `json:"lock_waits_unseen,omitempty"`
}

// A LockWait is a wait in one resource. Each side is a transaction's id, or else the
// database's own name for a session.
type LockWait struct {
	Waiter   string `json:"waiter"`
	Holder   string `json:"holder"`
	Resource string `json:"resource"`
}

// LockWaits has one node look at the locks in each of its databases.
func (c Cluster) LockWaits(ctx context.Context) LockWaits {
	began := time.Now()
	for {
		var looks []nodeinfo.LockWaits
		p := c.ask(ctx, nodeinfo.Question{LockWaits: true})
		for _, m := range p.replied() {
			if looks == nil {
				looks = m.reply.LockWaits
			}
		}
		stale := func(l nodeinfo.LockWaits) bool { return !l.Looked || l.Age > p.asked.Sub(began) }
		if !slices.ContainsFunc(looks, stale) || p.asked.Sub(began) > lookTimeout || wait.Sleep(ctx, lookEvery) != nil {
			return describeLockWaits(looks, stale)
		}
	}
}

func describeLockWaits(looks []nodeinfo.LockWaits, stale func(nodeinfo.LockWaits) bool) LockWaits {
	var all LockWaits
	for _, look := range looks {
		name := textutil.Printable(look.Resource)
		switch {
		case look.Error != "":
			all.Unseen = append(all.Unseen, fmt.Sprintf("resource %s: %s", name, textutil.Printable(look.Error)))
		case stale(look):
			all.Unseen = append(all.Unseen, fmt.Sprintf("resource %s has not answered within %v", name, lookTimeout))
		default:
			for _, l := range look.Links {
				all.Waits = append(all.Waits, LockWait{textutil.Printable(l.Waiter.String()), textutil.Printable(l.Holder.String()), name})
			}
		}
	}
	return all
}
