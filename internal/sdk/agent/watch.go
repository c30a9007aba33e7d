package agent

import (
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/sdk/locknote"
)

// The nodes look for deadlocks only when they have a reason to. The agent gives them one by
// reporting statements that take long, and passes on their word when it has a victim.

const (
	// A statement is reported once it has taken calmAfter. For alertFor after a deadlock that
	// is alertAfter, since deadlocks come in numbers and each stalls all who wait behind it.
	calmAfter  = 60 * time.Millisecond
	alertAfter = 4 * time.Millisecond
	alertFor   = 10 * time.Second
	// repeatEvery is how often a statement that still waits is reported again, and how often all
	// of the reported branches are.
	repeatEvery = 100 * time.Millisecond
	// watchPast is how long after its deadline a transaction that nobody ends is watched. It
	// counts as waiting meanwhile, so that the nodes find it and end its sessions.
	watchPast = 3 * time.Second
)

// A Party is a caller's part in a transaction that may wait for locks.
type Party interface {
	// Waits calls each for every SQL branch, with how long its statement in progress has taken.
	Waits(each func(resource string, waited time.Duration))
	// BreakDeadlock aborts the part, unless it has voted.
	BreakDeadlock(locks.Deadlock)
}

type watchedParty struct {
	txn      Txn
	branches []locks.Branch // those that the nodes must be told of
}

// A lockWatch holds the parties that are at work. Its lock comes before the Agent's.
type lockWatch struct {
	wake chan struct{}

	mu         sync.Mutex
	parties    map[Party]*watchedParty
	parked     bool // the watch has nothing to do, and waits for wake
	alertUntil time.Time
	scannedAt  time.Time
	repeatAt   time.Time
	reported   bool // the nodes may hold branches from an earlier report
}

// Watch has a party's waits reported and its deadlocks broken, until StopWatching. It may be called
// again. If branch is not nil the nodes are told of it at once, since the process may freeze
// before its next heartbeat.
func (a *Agent) Watch(p Party, t Txn, branch *locks.Branch) {
	w := &a.locks
	w.mu.Lock()
	defer w.mu.Unlock()
	entry := w.parties[p]
	if entry == nil {
		entry = &watchedParty{txn: t}
		w.parties[p] = entry
	}
	if branch != nil {
		entry.branches = append(entry.branches, *branch)
		w.reported = true
		a.tellNodes(locks.Report{Branches: []locks.Branch{*branch}})
	}
	if w.parked {
		w.parked = false
		select {
		case w.wake <- struct{}{}:
		default: // the agent is closed, and nobody takes it
		}
	}
}

// StopWatching ends Watch.
func (a *Agent) StopWatching(p Party) {
	a.locks.mu.Lock()
	defer a.locks.mu.Unlock()
	delete(a.locks.parties, p)
}

func (a *Agent) tellNodes(r locks.Report) {
	note := locknote.Report(r)
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, n := range a.nodes {
		n.conns[0].Send(note)
	}
}

// watchLocks scans the parties for as long as there are any, and otherwise sleeps.
func (a *Agent) watchLocks() {
	for a.life.Err() == nil {
		if pause, parked := a.scanParties(time.Now()); !parked {
			_ = wait.Sleep(a.life, pause) // the loop's condition notices the end
			continue
		}
		select {
		case <-a.locks.wake:
			_ = wait.Sleep(a.life, alertAfter) // no statement can be due before then
		case <-a.life.Done():
		}
	}
}

// scanParties sends a report if one is due, and returns the time until the next scan.
func (a *Agent) scanParties(now time.Time) (pause time.Duration, parked bool) {
	w := &a.locks
	w.mu.Lock()
	defer w.mu.Unlock()
	after := calmAfter
	if now.Before(w.alertUntil) {
		after = alertAfter
	}
	repeat := !now.Before(w.repeatAt)
	sinceScan := now.Sub(w.scannedAt)
	w.scannedAt = now

	var report locks.Report
	for p, entry := range w.parties {
		late := now.Sub(entry.txn.Deadline)
		if late > watchPast {
			delete(w.parties, p)
			continue
		}
		p.Waits(func(resource string, waited time.Duration) {
			isNew := waited-sinceScan < after
			due := (waited >= after && (isNew || repeat)) || (late > 0 && repeat)
			if due && !slices.Contains(report.Waiting, resource) {
				report.Waiting = append(report.Waiting, resource)
			}
		})
		if repeat && len(report.Branches) < locks.MaxBranches {
			report.Branches = append(report.Branches, entry.branches...)
		}
	}
	if repeat {
		w.repeatAt = now.Add(repeatEvery)
		report.All = w.reported
		w.reported = len(report.Branches) > 0
	}
	if report.All || len(report.Waiting) > 0 {
		a.tellNodes(report)
	}
	w.parked = len(w.parties) == 0 && !w.reported
	return after / 2, w.parked
}

// reportNow brings the nodes' list of this application's branches up to date.
func (a *Agent) reportNow() {
	a.locks.mu.Lock()
	a.locks.repeatAt = time.Time{}
	a.locks.mu.Unlock()
	a.scanParties(time.Now())
}

// onDeadlock tells the victim's parties. It runs on a goroutine of its own.
func (a *Agent) onDeadlock(d locks.Deadlock) {
	w := &a.locks
	var victims []Party
	w.mu.Lock()
	w.alertUntil = time.Now().Add(alertFor)
	for p, entry := range w.parties {
		if entry.txn.ID == d.Victim {
			victims = append(victims, p)
		}
	}
	w.mu.Unlock()
	// A rollback waits for its database, and Close does not wait for that.
	for _, p := range victims {
		go p.BreakDeadlock(d)
	}
}
