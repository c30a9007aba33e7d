package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// probeLife is how long a result is given out. It covers the time between two results that the
// status page gets while both a node and a resource hang.
const probeLife = 10 * time.Second

var errProbeTimeout = fmt.Errorf("no answer within %v", nodeinfo.ProbeTimeout)

// A prober finds out whether the node's disk and its resources would take a transaction. It
// does so only for somebody who asks, so an idle node makes no write on their account.
type prober struct {
	sched   *scheduler
	dataDir string
	disk    probe
}

// probeDisk finds a disk that has hung or failed since the store's last write.
func (p *prober) probeDisk() *nodeinfo.Probe {
	result, start := p.disk.poll(time.Now())
	if start {
		// A sync that hangs cannot be interrupted, so the node does not wait for this when it stops.
		go func() {
			err := nodeinfo.ProbeWrite(p.dataDir)
			p.disk.end(time.Now(), err)
		}()
	}
	return &result
}

// probeResource is called on the loop.
func (p *prober) probeResource(r *resource) *nodeinfo.Probe {
	result, start := r.settings.probe.poll(time.Now())
	if !start {
		return &result
	}
	target := r.Resource
	ctx, cancel := context.WithTimeout(context.Background(), nodeinfo.ProbeTimeout)
	p.sched.spawn(func() {
		select {
		case <-p.sched.stopped:
			cancel()
		case <-ctx.Done():
		}
	})
	p.sched.spawn(func() {
		defer cancel()
		err := kinds.Probe(ctx, target)
		if _, named := errors.AsType[setup.Fault](err); err != nil && !named && ctx.Err() != nil {
			err = errProbeTimeout
		}
		r.settings.probe.end(time.Now(), err)
	})
	return &result
}

// A probe shares one check among all who ask. One runs at a time, and the next begins no sooner
// than nodeinfo.ProbePause after it. It is safe for concurrent use.
type probe struct {
	mu      sync.Mutex
	running bool
	began   time.Time
	ended   time.Time // zero until a check has ended
	err     error
}

// poll returns the latest result. If start is true, the caller must run a check, and call end.
func (p *probe) poll(now time.Time) (result nodeinfo.Probe, start bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running && now.Sub(p.began) > nodeinfo.ProbeTimeout {
		return probeResult(errProbeTimeout, 0), false
	}
	age := now.Sub(p.ended)
	if age <= probeLife {
		result = probeResult(p.err, age)
	}
	start = !p.running && age > nodeinfo.ProbePause
	if start {
		p.running, p.began = true, now
	}
	return result, start
}

func (p *probe) end(now time.Time, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.running, p.ended, p.err = false, now, err
}

func probeResult(err error, age time.Duration) nodeinfo.Probe {
	fault, named := errors.AsType[setup.Fault](err)
	if named {
		fault.What = textutil.Printable(fault.What)
	} else {
		fault.What = errorText(err)
	}
	return nodeinfo.Probe{Done: true, Age: age, Fault: fault, Answered: named}
}
