package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxPatients = 64
	// checkupPause keeps askers from using up the disk's syncs or the resources' connections.
	checkupPause = 250 * time.Millisecond
)

// onCheckup answers with a checkup that begins after the question, so that it shows what
// was just mended. One runs at a time, off the loop, for all who were waiting.
func (n *node) onCheckup(l *link, _ []byte) {
	if q := &n.inquiries; len(q.patients) < maxPatients && !slices.Contains(q.patients, l) {
		q.patients = append(q.patients, l)
	}
	n.nextCheckup()
}

func (n *node) nextCheckup() {
	q := &n.inquiries
	if q.examining || len(q.patients) == 0 {
		return
	}
	patients := q.patients
	q.patients, q.examining = nil, true
	ctx, cancel := context.WithCancel(context.Background())
	n.tasks.Go(func() {
		select {
		case <-n.stopped:
			cancel()
		case <-ctx.Done():
		}
	})
	n.tasks.Go(func() {
		defer cancel()
		if body, err := json.Marshal(n.checkup(ctx)); err == nil && len(body) <= maxReply && ctx.Err() == nil {
			for _, l := range patients {
				l.conn.Send(wire.Aside{Topic: nodeinfo.TopicHealthCheck, Body: body})
			}
		}
		select {
		case <-time.After(checkupPause):
		case <-ctx.Done():
		}
		n.post(event{run: func() {
			q.examining = false
			n.nextCheckup()
		}})
	})
}

func (n *node) checkup(ctx context.Context) nodeinfo.HealthCheck {
	disk := make(chan nodeinfo.Disk, 1)
	go func() { disk <- n.examineDisk(ctx) }()
	c := nodeinfo.Examine(ctx, n.cfg.Keys, n.cfg.Resources)
	for _, e := range c.Resources {
		for i, f := range e.Faults {
			e.Faults[i].What = textutil.Printable(f.What) // which bounds it
		}
	}
	c.Disk = <-disk
	return c
}

// examineDisk cannot interrupt a disk that hangs, so it leaves at most one probe behind.
func (n *node) examineDisk(ctx context.Context) nodeinfo.Disk {
	hung := nodeinfo.Disk{Error: fmt.Sprintf("a few syncs take over %v", nodeinfo.ExamineTimeout)}
	if n.inquiries.probing.Swap(true) {
		return hung
	}
	probed := make(chan nodeinfo.Disk, 1)
	go func() {
		used, free, spaceErr := n.space()
		sync, syncErr := nodeinfo.ProbeSync(n.cfg.DataDir)
		n.inquiries.probing.Store(false)
		probed <- nodeinfo.Disk{Free: free, Needed: used + badgerdb.Reserve, Sync: sync, Error: errorText(errors.Join(spaceErr, syncErr))}
	}()
	select {
	case disk := <-probed:
		return disk
	case <-time.After(nodeinfo.ExamineTimeout):
	case <-ctx.Done():
	}
	return hung
}
