package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// A node probes its disk and its resources to find out whether they would take a transaction.
// It does so only for somebody who asks, so probes cost an unwatched cluster nothing.

var (
	errProbeTimeout = fmt.Errorf("no answer within %v", nodeinfo.ProbeTimeout)
	errRemoved      = setup.Fault{What: "it has been removed from the nodes' files", Fix: "put it back, if applications still use it"}
)

// probeDisk finds a disk that has hung or failed since the store's last write.
func probeDisk(p *probe, dir string) *nodeinfo.Probe {
	result, start := p.poll(time.Now())
	if start {
		// A sync that hangs cannot be interrupted, so the node does not wait for this when it stops.
		go func() {
			err := nodeinfo.ProbeWrite(dir)
			p.end(time.Now(), err)
		}()
	}
	return &result
}

// probe is called on the loop.
func (r *resource) probe() *nodeinfo.Probe {
	if r.phase != replica.Active || r.dropped {
		return new(probeResult(errRemoved, 0))
	}
	result, start := r.settings.probe.poll(time.Now())
	if !start {
		return &result
	}
	ctx, cancel := context.WithTimeout(context.Background(), nodeinfo.ProbeTimeout)
	r.sched.spawn(func() {
		select {
		case <-r.sched.stopped:
			cancel()
		case <-ctx.Done():
		}
	})
	r.sched.spawn(func() {
		defer cancel()
		err := kinds.Probe(ctx, r.Resource)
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
	if age <= nodeinfo.ProbeLife {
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
