package node

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/storage"
)

const diskEvery = 250 * time.Millisecond

// watchDisk has the node refuse new transactions while it can still finish old ones.
func (n *node) watchDisk(ctx context.Context) {
	tick := time.NewTicker(diskEvery)
	defer tick.Stop()
	for wasLow := false; ctx.Err() == nil; {
		used, free, err := n.store.Space()
		low := err == nil && free < used+storage.Reserve
		if low && n.notices.due("disk") {
			n.log.Error("the disk is nearly full, so this node refuses new transactions", "free_bytes", free, "needed_bytes", used+storage.Reserve)
		}
		if low || wasLow {
			n.post(event{run: func() {
				if n.replica != nil {
					n.replica.SetDiskLow(low)
				}
			}})
		}
		wasLow = low
		select {
		case <-tick.C:
		case <-ctx.Done():
		}
	}
}
