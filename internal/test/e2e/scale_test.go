package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Each of these takes its figures in one long run, and is meant for -benchtime 1x.

func reportFigures(b *testing.B, figures map[string]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, figure := range figures {
		b.ReportMetric(figure, unit)
	}
}

// BenchmarkTenTimesTheTransactions compares a node's peaks of memory and disk in the last
// tenth with those in the first, which spans several retentions and compactions.
func BenchmarkTenTimesTheTransactions(b *testing.B) {
	const tenth = 200_000
	f := &flood{site: newSite(b, 1, shortRetention, nowhere), branches: 2, timeout: 500 * time.Millisecond}
	f.start(1, f.closedLoop)
	var memory, disk [10]float64
	for i := range disk {
		f.reach(int64(i+1)*tenth, func() { disk[i] = max(disk[i], f.diskMiB(0)) })
		memory[i] = f.peakMiB(0)
	}
	b.Logf("MiB of disk in each tenth: %.0f; of memory so far: %.0f", disk, memory)
	reportFigures(b, map[string]float64{
		"memory-MiB": memory[9], "memory-ratio": memory[9] / memory[0],
		"disk-MiB": disk[9], "disk-ratio": disk[9] / disk[0], "worst-disk-ratio": slices.Max(disk[:]) / disk[0],
	})
}

// BenchmarkRestartWithAMillionOutcomes measures from starting the process until it is
// ready. The kill comes under load.
func BenchmarkRestartWithAMillionOutcomes(b *testing.B) {
	f := &flood{site: newSite(b, 1, time.Hour, nowhere), branches: 2, timeout: time.Minute}
	stop := f.start(1, f.closedLoop)
	f.reach(1_000_000, func() {})
	figures := map[string]float64{"disk-MiB": f.diskMiB(0), "memory-MiB": f.peakMiB(0)}
	restart := func(unit string) {
		began := time.Now()
		must(b, f.Restart(0))
		pcnodetest.Eventually(b, "the node is ready", func() bool { return f.ready(0) })
		figures[unit] = time.Since(began).Seconds() * 1000
		if report, _ := among[wire.Report](f.lineTo(0).exchange(f.ctx(), wire.Query{Tx: *f.first.Load()})); len(report.Finished) != 2 {
			b.Fatalf("the first outcome is now %+v", report)
		}
	}
	f.Node(0).Kill()
	stop()
	restart("after-kill-ms")
	must(b, f.Node(0).Stop(pcnodetest.Timeout))
	restart("after-stop-ms")
	reportFigures(b, figures)
}

// BenchmarkManyInDoubt measures from the loss of an application until all that it had
// prepared is finished. Half must commit. A growth of 1 is linear.
func BenchmarkManyInDoubt(b *testing.B) {
	few, fewTicks, _ := finishMany(b, 1000)
	many, manyTicks, memory := finishMany(b, 10_000)
	reportFigures(b, map[string]float64{
		"1000-ms": few * 1000, "10000-ms": many * 1000, "growth": many / few / 10, "cpu-growth": manyTicks / fewTicks / 10, "memory-MiB": memory,
	})
}

func finishMany(b *testing.B, count int) (seconds, ticks, memoryMiB float64) {
	s := newSite(b, 3, time.Hour)
	defer s.Close()
	c := s.client(s.ClientConfig())
	var halted, running sync.WaitGroup
	defer running.Wait()
	ctx, release := context.WithCancel(b.Context())
	defer release()
	for i := range count {
		halt := []bank.HaltPoint{bank.BeforeVotes, bank.AfterDecision}[i%2]
		halted.Add(1)
		running.Go(func() {
			arrive := sync.OnceFunc(halted.Done)
			defer arrive()
			_ = c.Run(ctx, func(ctx context.Context, tx *client.Tx) error { // the balances tell
				return s.ledgers.Move(ctx, bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
					if point == halt {
						arrive()
						<-ctx.Done()
					}
				}), fmt.Sprint(account, i), 1)
			}, client.Timeout(never))
		})
		if i%250 == 249 {
			halted.Wait()
		}
	}
	if xids, err := s.ledgers.Prepared(s.ctx()); len(xids) < count {
		b.Fatalf("only %d branches are prepared: %v", len(xids), err)
	}
	began, ticksBefore := time.Now(), s.cpuTicks()
	must(b, c.Close())
	// A listing costs as much as is left, so the pause grows with it.
	for left := 2 * count; left > 0; {
		time.Sleep(5*time.Millisecond + time.Duration(left)*10*time.Microsecond)
		xids, err := s.ledgers.Prepared(b.Context())
		if must(b, err); time.Since(began) > pcnodetest.Timeout {
			b.Fatalf("%d branches are still prepared", len(xids))
		}
		left = len(xids)
	}
	seconds, ticks = time.Since(began).Seconds(), s.cpuTicks()-ticksBefore
	s.moved = int64(count / 2)
	s.reconciles()
	return seconds, ticks, s.peakMiB(0)
}

// BenchmarkOverload offers three nodes ten times what they were just seen to serve.
// Meanwhile it measures how long a dead application's branch stays prepared.
func BenchmarkOverload(b *testing.B) {
	const initiators, trial, length = 8, 2 * time.Second, 10 * time.Second
	for _, branches := range []int{2, wire.MaxBranches} {
		for _, careless := range []bool{false, true} {
			b.Run(fmt.Sprint(branches, "-branches", map[bool]string{true: "-never-finished"}[careless]), func(b *testing.B) {
				f := &flood{site: newSite(b, 3, time.Hour, nowhere), branches: branches, timeout: 30 * time.Second}
				probe := f.lineTo(0)
				probe.Close()
				stop := f.start(initiators, f.closedLoop)
				time.Sleep(trial)
				stop()
				capacity := float64(f.committed.Swap(0)) / trial.Seconds()

				f.careless = careless
				f.offered.Store(0)
				stop = f.start(initiators, f.openLoop(10*capacity))
				began := time.Now()
				var waits []time.Duration
				for time.Since(began) < length {
					probe.self = agent.NewIncarnation()
					waits = append(waits, f.timeToRecover(probe.id(1, never)))
				}
				stop()
				took := time.Since(began).Seconds()
				reportFigures(b, map[string]float64{
					"capacity/s": capacity, "offered-ratio": float64(f.offered.Load()) / took / capacity,
					"committed/s": float64(f.committed.Load()) / took, "refused/s": float64(f.refused.Load()) / took,
					"hang-ups": float64(f.hangUps.Load()), "memory-MiB": max(f.peakMiB(0), f.peakMiB(1), f.peakMiB(2)),
					"recoveries": float64(len(waits)), "slowest-recovery-ms": slices.Max(waits).Seconds() * 1000,
				})
				for i := range f.Len() {
					if errors := f.linesOf(i, `"ERROR"`); len(errors) > 0 {
						b.Error(strings.Join(errors, "\n"))
					}
				}
			})
		}
	}
}

// A stray is a transaction of one branch, whose initiator no node has heard from.
type stray struct {
	id   wire.TxID
	work rm.Work
}

func (s *stray) Enlist(ctx context.Context, src rm.Source) (_ rm.Work, err error) {
	s.work, err = src.Begin(ctx, wire.XID{Tx: s.id, Branch: 1}, never)
	return s.work, err
}

func (s site) timeToRecover(id wire.TxID) time.Duration {
	tx := stray{id: id}
	must(s.t, s.ledgers[0].Add(s.ctx(), &tx, account, 1))
	must(s.t, tx.work.Prepare(s.ctx()))
	tx.work.Release()
	began := time.Now()
	must(s.t, s.ledgers[:1].AwaitLocks(s.ctx(), account))
	return time.Since(began)
}
