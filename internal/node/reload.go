package node

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
)

// Why the file was read, as the log gives it.
const (
	whyFile   = "file"
	whySignal = "SIGHUP"
)

// readingsToRemove is how many readings must bear out a file that lacks a resource. One that is
// cut short between two resources shows no other fault.
const readingsToRemove = 6

// A reloader keeps the node's resources as its file has them, and as the files that its file:
// values name do. It runs off the loop, since a file system may hang.
type reloader struct {
	file *config.File
	// apply has the loop carry a change out, and waits for that. Unless it fails, it takes
	// over the resources that were opened.
	apply    func(context.Context, change) error
	log      *slog.Logger
	throttle *logThrottle

	state     atomic.Pointer[fileState] // for the health check
	previous  reading
	unchanged int // how many readings since have found the same
}

// A fileState is what is in force, and how the file differs from that. It is never modified.
type fileState struct {
	urls        map[string]string // by the resource's name
	fault       string
	needRestart []string
}

// A reading is what the files held at one moment.
type reading struct {
	config.Revision
	urls  map[string]string
	fault string
}

// A change is the difference between two sets of resources.
type change struct {
	opened  map[string]rm.Resource // those that are new, or have another URL
	removed []string
}

// run follows the files until ctx ends. It acts on what two readings in a row have found, so
// as to pass over a file that is being written or replaced. A signal says that the writing is
// done, so the reading that it causes counts at once.
func (r *reloader) run(ctx context.Context, signals <-chan os.Signal) {
	tick := time.NewTicker(credential.RereadEvery)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
			r.adopt(ctx, r.read(), whySignal)
		case <-tick.C:
			r.poll(ctx)
			tick.Reset(credential.RereadEvery) // a tick that is overdue would follow at once
		}
	}
}

func (r *reloader) poll(ctx context.Context) {
	now := r.read()
	if !now.equal(r.previous) {
		r.previous, r.unchanged = now, 0
		return
	}
	r.unchanged++
	_, _, removed := difference(r.state.Load().urls, now.urls)
	if now.fault != "" || len(removed) == 0 || r.unchanged >= readingsToRemove {
		r.adopt(ctx, now, whyFile)
	}
}

func (a reading) equal(b reading) bool {
	return a.fault == b.fault && maps.Equal(a.urls, b.urls) && slices.Equal(a.NeedRestart, b.NeedRestart)
}

func (r *reloader) read() (now reading) {
	var err error
	if now.Revision, err = r.file.Reread(len(r.state.Load().urls) > 0); err == nil {
		now.urls, err = resolveAll(now.Resources)
	}
	if err != nil {
		return reading{fault: err.Error()}
	}
	return now
}

func resolveAll(configured []config.Resource) (urls map[string]string, err error) {
	urls = make(map[string]string, len(configured))
	for _, c := range configured {
		if urls[c.Name], err = c.URL(); err != nil {
			return nil, err
		}
	}
	return urls, nil
}

// adopt puts a reading in force: all of it, or nothing.
func (r *reloader) adopt(ctx context.Context, now reading, why string) {
	old := r.state.Load()
	added, changed, removed := difference(old.urls, now.urls)
	differs := len(added)+len(changed)+len(removed) > 0
	if now.fault == "" && differs {
		if err := r.change(ctx, now, slices.Concat(added, changed), removed); ctx.Err() != nil {
			return
		} else if err != nil {
			now.fault = err.Error()
		}
	}
	if now.fault != "" {
		r.refuse(old, textutil.Printable(textutil.WithoutURLs(now.fault)), why)
		return
	}
	r.state.Store(&fileState{urls: now.urls, needRestart: now.NeedRestart})
	switch {
	case differs:
		r.log.Info("the resources have changed", "added", added, "changed", changed, "removed", removed, "why", why)
	case why == whySignal:
		r.log.Info("read the file again, and the resources are unchanged", "why", why)
	case old.fault != "":
		r.log.Info("the file is no longer faulty, and the resources are unchanged", "why", why)
	}
	if len(now.NeedRestart) > 0 && (why == whySignal || !slices.Equal(now.NeedRestart, old.needRestart)) {
		r.log.Warn("some keys have changed in the file, and take effect only after a restart", "keys", now.NeedRestart)
	}
}

// refuse logs a fault when it is new, when a signal asks, and now and then while it lasts.
func (r *reloader) refuse(old *fileState, fault, why string) {
	r.state.Store(&fileState{urls: old.urls, fault: fault, needRestart: old.needRestart})
	if due := r.throttle.allow("file"); due || fault != old.fault || why == whySignal {
		r.log.Error("the node's file is faulty, so the last good resources stay in force", "error", fault, "why", why)
	}
}

func (r *reloader) change(ctx context.Context, now reading, toOpen, removed []string) error {
	wanted := slices.DeleteFunc(slices.Clone(now.Resources), func(c config.Resource) bool { return !slices.Contains(toOpen, c.Name) })
	opened, err := openAll(wanted, now.urls)
	if err != nil {
		return err
	}
	if err := r.apply(ctx, change{opened, removed}); err != nil {
		kinds.CloseAll(opened)
		return fmt.Errorf("%s: %w", r.file.Path, err)
	}
	return nil
}

// openAll opens every resource at the URL that was read for it, or none.
func openAll(configured []config.Resource, urls map[string]string) (map[string]rm.Resource, error) {
	configured = slices.Clone(configured)
	for i, c := range configured {
		configured[i].Value = urls[c.Name]
	}
	return kinds.OpenAll(configured)
}

// difference returns sorted lists of names. None is nil, so that the log gives each as a list.
func difference(old, now map[string]string) (added, changed, removed []string) {
	added, changed, removed = []string{}, []string{}, []string{}
	for _, name := range slices.Sorted(maps.Keys(now)) {
		if url, known := old[name]; !known {
			added = append(added, name)
		} else if url != now[name] {
			changed = append(changed, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(old)) {
		if _, stays := now[name]; !stays {
			removed = append(removed, name)
		}
	}
	return added, changed, removed
}
