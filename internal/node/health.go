package node

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// maxHealthAskers bounds the links that wait for a health check. Any more get no answer.
	maxHealthAskers = 64
	// healthCheckPause is the least time between health checks. It keeps askers from using up
	// the disk's syncs or the resources' connections.
	healthCheckPause = 250 * time.Millisecond
)

// A healthChecker examines this machine's credentials, resources and disk for `pcnode doctor`.
// One check runs at a time, off the loop, and answers all who were waiting when it began.
type healthChecker struct {
	keys      *credential.Keyring
	resources map[string]rm.Resource
	disk      *diskMonitor
	sched     *scheduler

	// These belong to the loop.
	askers  []*link // waiting for the next check
	running bool
}

// request runs on the loop. The link is answered by a check that begins after the request,
// never by one that is under way, so an operator sees the effect of what they have just fixed.
func (h *healthChecker) request(l *link) {
	if len(h.askers) < maxHealthAskers && !slices.Contains(h.askers, l) {
		h.askers = append(h.askers, l)
	}
	h.startNext()
}

// startNext starts a check if somebody is waiting and none is running.
func (h *healthChecker) startNext() {
	if h.running || len(h.askers) == 0 {
		return
	}
	askers := h.askers
	h.askers = nil
	h.running = true

	// The node waits for the check when it stops, so the end of the loop cancels it.
	ctx, cancel := context.WithCancel(context.Background())
	h.sched.spawn(func() {
		select {
		case <-h.sched.stopped:
			cancel()
		case <-ctx.Done():
		}
	})
	h.sched.spawn(func() {
		defer cancel()
		h.answer(ctx, askers)
		_ = wait.Sleep(ctx, healthCheckPause) // if the node is stopping, the loop ignores what follows
		h.sched.onLoop(func() {
			h.running = false
			h.startNext()
		})
	})
}

// answer sends nothing if the check was cancelled, since its findings would be false alarms.
func (h *healthChecker) answer(ctx context.Context, askers []*link) {
	body, err := json.Marshal(h.examine(ctx))
	if err != nil || len(body) > maxReply || ctx.Err() != nil {
		return
	}
	for _, l := range askers {
		l.conn.Send(wire.Aside{Topic: nodeinfo.TopicHealthCheck, Body: body})
	}
}

func (h *healthChecker) examine(ctx context.Context) nodeinfo.HealthCheck {
	disk := make(chan nodeinfo.Disk, 1)
	go func() { disk <- h.disk.examine(ctx) }()
	check := nodeinfo.Examine(ctx, h.keys, h.resources)
	for _, e := range check.Resources {
		for i, f := range e.Faults {
			// A fault may quote a server's error of any length, and Printable shortens it.
			e.Faults[i].What = textutil.Printable(f.What)
		}
	}
	check.Disk = <-disk
	return check
}
