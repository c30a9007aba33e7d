package node

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

const diskEvery = 250 * time.Millisecond

// watchDisk has the node refuse new transactions while it can still finish old ones.
func (n *node) watchDisk(ctx context.Context) {
	tick := time.NewTicker(diskEvery)
	defer tick.Stop()
	for wasLow := false; ctx.Err() == nil; {
		n.readPretence()
		used, free, err := n.space()
		var disk *telemetry.Disk
		if err == nil {
			disk = &telemetry.Disk{Used: used, Free: free, Needed: used + badgerdb.Reserve}
		}
		n.gauges.disk.Store(disk)
		low := disk != nil && disk.Free < disk.Needed
		if low && n.notices.due("disk") {
			n.log.Error("the disk is nearly full, so this node refuses new transactions", "free_bytes", free, "needed_bytes", disk.Needed)
		}
		if wasLow && !low && n.notices.due("room") {
			n.log.Info("the disk has room again, so this node takes new transactions", "free_bytes", free)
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

// space returns the bytes that the store uses, and those that are free on its disk.
func (n *node) space() (used, free int64, err error) {
	used, free, err = n.store.Space()
	if p := n.pretence.Load(); p != nil && p.FreeBytes != 0 {
		free = p.FreeBytes
	}
	return used, free, err
}
