package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/wire"
)

// nowhere has the longest name allowed, for the largest rosters.
var nowhere = config.Resource{Name: strings.Repeat("n", limit.Name), Value: resource.NullURL}

// A flood commits transactions in nowhere, far more cheaply than applications could.
type flood struct {
	site
	branches int
	timeout  time.Duration
	careless bool // it never says that a branch is finished

	offered, committed, refused, hangUps atomic.Int64
	first                                atomic.Pointer[wire.TxID]
}

// pour runs one initiator until ctx ends or a node hangs up. Each millisecond, due
// says how many transactions to start, given how many have had no answer.
func (f *flood) pour(ctx context.Context, due func(unanswered int) int) {
	var pumps sync.WaitGroup
	defer pumps.Wait()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	self, votes := agent.NewIncarnation(), nullVotes(nowhere.Name, f.branches)
	var branches []wire.Instance
	for _, m := range votes[0].Roster {
		branches = append(branches, m.Branch)
	}
	var lines []line
	for i := range f.Len()/2 + 1 {
		l, err := f.dialAs(i, self)
		if err != nil {
			return
		}
		defer l.Close()
		lines = append(lines, l)
	}

	var mu sync.Mutex
	awaited := make(map[uint64]int) // acceptances, by counter
	hear := func(batch []wire.Message) {
		mu.Lock()
		defer mu.Unlock()
		for _, m := range batch {
			switch m := m.(type) {
			case wire.Refused:
				if awaited[m.Tx.Counter] > 0 {
					delete(awaited, m.Tx.Counter)
					f.refused.Add(1)
				}
			case wire.Decided:
				delete(awaited, m.Tx.Counter)
			case wire.Phase2b:
				left := awaited[m.Tx.Counter]
				if delete(awaited, m.Tx.Counter); left > 1 {
					awaited[m.Tx.Counter] = left - 1
				} else if left == 1 {
					f.committed.Add(1)
					f.first.CompareAndSwap(nil, &m.Tx)
					for i := 0; i < len(lines) && !f.careless; i++ {
						lines[i].Queue(wire.Finished{Tx: m.Tx, Branches: branches})
					}
				}
			}
		}
	}
	for _, l := range lines {
		pumps.Go(func() {
			if _ = l.Pump(ctx, hear); ctx.Err() == nil { // the count says enough
				f.hangUps.Add(1)
				hangUp()
			}
		})
	}
	for counter := uint64(0); ctx.Err() == nil; time.Sleep(time.Millisecond) {
		mu.Lock()
		count := due(len(awaited))
		for range count {
			counter++
			awaited[counter] = len(lines)
			var m wire.Message = wire.Phase2a{Tx: lines[0].id(counter, f.timeout), Epoch: lines[0].Membership.Epoch, Votes: votes}
			for _, l := range lines {
				l.Queue(m)
			}
		}
		mu.Unlock()
		f.offered.Add(int64(count))
		for _, l := range lines {
			l.Flush()
		}
	}
}

// start runs initiators, and replaces each that is cut off.
func (f *flood) start(initiators int, due func(unanswered int) int) (stop func()) {
	ctx, cancel := context.WithCancel(f.t.Context())
	var pouring sync.WaitGroup
	for range initiators {
		pouring.Go(func() {
			for ctx.Err() == nil {
				f.pour(ctx, due)
			}
		})
	}
	stop = func() { cancel(); pouring.Wait() }
	f.t.Cleanup(stop)
	return stop
}

// closedLoop keeps about 2,000 votes of each initiator in flight.
func (f *flood) closedLoop(unanswered int) int { return max(2000/(f.branches+1)-unanswered, 0) }

// openLoop offers a rate whatever comes of it.
func (f *flood) openLoop(perSecond float64) func(int) int {
	began, before := time.Now(), f.offered.Load()
	return func(int) int {
		behind := int(time.Since(began).Seconds()*perSecond) - int(f.offered.Load()-before)
		return min(max(behind, 0), f.closedLoop(0))
	}
}

// reach waits for so many commits in all, and calls sample meanwhile.
func (f *flood) reach(commits int64, sample func()) {
	for last, since := int64(-1), time.Now(); last < commits; time.Sleep(20 * time.Millisecond) {
		if now := f.committed.Load(); now != last {
			last, since = now, time.Now()
		} else if time.Since(since) > 20*time.Second {
			f.t.Fatalf("the commits have stopped at %d", last)
		}
		sample()
	}
}

// peakMiB returns the most memory that a node's process has had resident.
func (r *rig) peakMiB(i int) float64 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.Node(i).Pid()))
	must(r.t, err)
	_, field, _ := strings.Cut(string(text), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(field, &kib)
	must(r.t, err)
	return kib / 1024
}

// cpuTicks returns the processor time that the nodes have used.
func (r *rig) cpuTicks() (ticks float64) {
	for i := range r.Len() {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", r.Node(i).Pid()))
		must(r.t, err)
		var user, system float64
		_, err = fmt.Sscan(strings.Join(strings.Fields(string(text))[13:], " "), &user, &system)
		must(r.t, err)
		ticks += user + system
	}
	return ticks
}

// diskMiB returns the space allocated to a node's store.
func (r *rig) diskMiB(i int) (mib float64) {
	paths, err := filepath.Glob(filepath.Join(r.storeOf(i), "*"))
	must(r.t, err)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil { // else it has just been compacted
			mib += float64(info.Sys().(*syscall.Stat_t).Blocks) * 512 / (1 << 20)
		}
	}
	return mib
}
