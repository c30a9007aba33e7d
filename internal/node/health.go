package node

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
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
	keys     *credential.Keyring
	file     *atomic.Pointer[fileState]
	retiring func() []nodeinfo.Retiring // is called on the loop
	peers    func(context.Context) []nodeinfo.Peer
	disk     *diskMonitor
	sched    *scheduler

	// These belong to the loop.
	askers  []healthAsker // waiting for the next check
	running bool
}

// A healthAsker is a link, and its rights as they were when it asked.
type healthAsker struct {
	link *link
	app  *credential.App
}

// request runs on the loop. The link is answered by a check that begins after the request,
// never by one that is under way, so an operator sees the effect of what they have just fixed.
func (h *healthChecker) request(l *link) {
	if asker := (healthAsker{l, l.who.App}); len(h.askers) < maxHealthAskers && !slices.Contains(h.askers, asker) {
		h.askers = append(h.askers, asker)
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
	retiring := h.retiring()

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
		h.answer(ctx, askers, retiring)
		_ = wait.Sleep(ctx, healthCheckPause) // if the node is stopping, the loop ignores what follows
		h.sched.onLoop(func() {
			h.running = false
			h.startNext()
		})
	})
}

// answer sends nothing if the check was cancelled, since its findings would be false alarms.
func (h *healthChecker) answer(ctx context.Context, askers []healthAsker, retiring []nodeinfo.Retiring) {
	check := h.examine(ctx)
	for _, asker := range askers {
		own := check
		own.Retiring = usable(asker.app, retiring, func(r nodeinfo.Retiring) string { return r.Resource })
		own.Resources = maps.Clone(check.Resources)
		maps.DeleteFunc(own.Resources, func(name string, _ kinds.Examination) bool { return !asker.app.May(name) })
		if body, err := json.Marshal(own); err == nil && len(body) <= maxReply && ctx.Err() == nil {
			asker.link.conn.Send(wire.Aside{Topic: nodeinfo.TopicHealthCheck, Body: body})
		}
	}
}

func (h *healthChecker) examine(ctx context.Context) nodeinfo.HealthCheck {
	disk := make(chan nodeinfo.Disk, 1)
	go func() { disk <- h.disk.examine(ctx) }()
	peers := make(chan []nodeinfo.Peer, 1)
	go func() { peers <- h.peers(ctx) }()
	file := h.file.Load()
	check := h.examineAfresh(ctx, file.urls)
	check.FileFault, check.NeedRestart = file.fault, file.needRestart
	for _, e := range check.Resources {
		for i, f := range e.Faults {
			// A fault may quote a server's error of any length, and Printable shortens it.
			e.Faults[i].What = textutil.Printable(f.What)
		}
	}
	check.Disk, check.Peers = <-disk, <-peers
	return check
}

// examineAfresh opens connections of its own. Those that the node holds go on working after
// their password has changed, and so would hide that it can make no more.
func (h *healthChecker) examineAfresh(ctx context.Context, urls map[string]string) nodeinfo.HealthCheck {
	resources := make(map[string]rm.Resource, len(urls))
	defer h.sched.spawn(func() { kinds.CloseAll(resources) }) // the answer need not wait for that
	unopened := make(map[string]kinds.Examination)
	for name, url := range urls {
		if r, err := kinds.Open(name, url); err == nil {
			resources[name] = r
		} else {
			fault := setup.Fault{What: "it can no longer be opened: " + err.Error(), Fix: "restore what its URL names, or correct the URL"}
			unopened[name] = kinds.Examination{Faults: []setup.Fault{fault}}
		}
	}
	check := nodeinfo.Examine(ctx, h.keys, resources)
	maps.Copy(check.Resources, unopened)
	return check
}
