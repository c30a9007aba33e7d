package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

const measureDiskEvery = 250 * time.Millisecond

// A diskMonitor measures the disk that holds the store. It is safe for concurrent use.
type diskMonitor struct {
	dir      string
	space    func() (used, free int64, err error) // the store's own measurement
	setLow   func(low bool)                       // is called on the loop
	machine  *machine
	sched    *scheduler
	log      *slog.Logger
	throttle *logThrottle

	latest  atomic.Pointer[telemetry.Disk] // nil if the last measurement failed
	probing atomic.Bool                    // a probe of the syncs is under way
}

// watch measures the disk until ctx ends. It reports low space early, so that the node
// refuses new transactions while it still has the space to finish those that are open.
func (d *diskMonitor) watch(ctx context.Context) {
	tick := time.NewTicker(measureDiskEvery)
	defer tick.Stop()
	wasLow := false
	for ctx.Err() == nil {
		d.machine.readPretence() // this ticker also picks up a test's changes to the clock
		disk, err := d.measure()
		if err == nil {
			d.latest.Store(&disk)
		} else {
			d.latest.Store(nil)
		}
		low := err == nil && disk.Free < disk.Needed
		if low && d.throttle.allow("disk low") {
			d.log.Error("the disk is nearly full, so this node refuses new transactions", "free_bytes", disk.Free, "needed_bytes", disk.Needed)
		}
		if wasLow && !low && d.throttle.allow("disk recovered") {
			d.log.Info("the disk has free space again, so this node takes new transactions", "free_bytes", disk.Free)
		}
		// Low space is reported every time, because the replica may have started since the last.
		if low || wasLow {
			d.sched.onLoop(func() { d.setLow(low) })
		}
		wasLow = low
		select {
		case <-tick.C:
		case <-ctx.Done():
		}
	}
}

func (d *diskMonitor) measure() (telemetry.Disk, error) {
	used, free, err := d.space()
	return telemetry.Disk{Used: used, Free: d.machine.freeBytes(free), Needed: used + badgerdb.Reserve}, err
}

// examine measures the disk's space and the time of its syncs, for a health check. A sync
// that hangs cannot be interrupted, so examine gives up on it, and starts no other probe
// until it has returned.
func (d *diskMonitor) examine(ctx context.Context) nodeinfo.Disk {
	hung := nodeinfo.Disk{Error: fmt.Sprintf("a few syncs take over %v", nodeinfo.ExamineTimeout)}
	if d.probing.Swap(true) {
		return hung
	}
	probed := make(chan nodeinfo.Disk, 1)
	go func() {
		disk, spaceErr := d.measure()
		syncTime, syncErr := nodeinfo.ProbeSync(d.dir)
		d.probing.Store(false)
		probed <- nodeinfo.Disk{Free: disk.Free, Needed: disk.Needed, Sync: syncTime, Error: errorText(errors.Join(spaceErr, syncErr))}
	}()
	select {
	case disk := <-probed:
		return disk
	case <-time.After(nodeinfo.ExamineTimeout):
	case <-ctx.Done():
	}
	return hung
}
