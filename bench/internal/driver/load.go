package driver

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/paxoscommit/paxoscommit/bench/internal/alarm"
	"github.com/paxoscommit/paxoscommit/client"
)

const (
	// longest is the highest latency that the histogram can record.
	longest = 24 * time.Hour
	// overtime is how long after its end an open loop goes on with its backlog.
	overtime = 5 * time.Second
)

// outcomeCounts is what one client was told.
type outcomeCounts struct{ committed, unknown int64 }

// A stage is a stretch of load: the warm-up, or the measurement.
type stage struct {
	*driver
	began  time.Time
	length time.Duration
	fail   context.CancelCauseFunc

	mu        sync.Mutex
	latencies *hdrhistogram.Histogram
	result    Result
}

// load starts transactions for the given time, and waits for them all.
func (d *driver) load(ctx context.Context, length time.Duration) (Result, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s := &stage{driver: d, length: length, fail: fail, latencies: hdrhistogram.New(1, int64(longest), 3)}
	s.result.Timeline = make([]int64, d.job.Slices)
	s.began = time.Now()

	var clients sync.WaitGroup
	due := make(chan time.Duration)
	for i := range d.job.Clients {
		if d.job.Rate > 0 {
			clients.Go(func() { s.openLoop(ctx, i, due) })
		} else {
			clients.Go(func() { s.closedLoop(ctx, i) })
		}
	}
	if d.job.Rate > 0 {
		s.schedule(ctx, due)
	}
	clients.Wait()

	r := s.result
	r.Elapsed = max(s.now(), length)
	at := func(percentile float64) time.Duration {
		return time.Duration(s.latencies.ValueAtPercentile(percentile))
	}
	r.P50, r.P99, r.P999, r.Max = at(50), at(99), at(99.9), time.Duration(s.latencies.Max())
	return r, context.Cause(ctx)
}

func (s *stage) now() time.Duration { return time.Since(s.began) }

// closedLoop runs at least one transaction, so any warm-up uses every connection.
func (s *stage) closedLoop(ctx context.Context, account int) {
	// Each client has a context of its own, so that clients do not contend for the lock of one.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for t := s.newTeller(account); ctx.Err() == nil; {
		if s.transact(ctx, account, t, s.now()) >= s.length {
			return
		}
	}
}

func (s *stage) openLoop(ctx context.Context, account int, due <-chan time.Duration) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	t := s.newTeller(account)
	for start := range due {
		s.transact(ctx, account, t, start)
	}
}

// schedule hands out each transaction with the time at which it was due, however late a
// client takes it. So a stall adds to the latency of every transaction that it delays.
func (s *stage) schedule(ctx context.Context, due chan<- time.Duration) {
	defer close(due)
	clock, err := alarm.New()
	if err != nil {
		s.fail(err)
		return
	}
	defer clock.Close()
	for n := 0.0; ctx.Err() == nil; n++ {
		start := time.Duration(n / s.job.Rate * float64(time.Second))
		if start >= s.length {
			return
		}
		if now := s.now(); now < s.length+overtime {
			clock.Sleep(start - now)
			due <- start
		} else {
			s.mu.Lock()
			s.result.Unstarted++
			s.note(now - start)
			s.mu.Unlock()
		}
	}
}

// transact runs one transaction, and returns the time at which it ended. A commit ends
// when its branches have committed.
func (s *stage) transact(ctx context.Context, account int, t *teller, start time.Duration) time.Duration {
	retries, err := t.transfer(ctx)
	end := s.now()
	if err != nil && !s.job.Faulty {
		s.fail(fmt.Errorf("a transaction failed with no fault injected: %w", err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.note(end - start)
	s.result.Retries += retries
	switch {
	case err == nil:
		s.result.Committed++
		s.told[account].committed++
		if end < s.length {
			s.result.Timeline[int64(end)*int64(s.job.Slices)/int64(s.length)]++
		}
	case errors.Is(err, client.ErrAborted):
		s.result.Aborted++
	default:
		s.result.Unknown++
		s.told[account].unknown++
	}
	return end
}

func (s *stage) note(latency time.Duration) {
	_ = s.latencies.RecordValue(int64(min(max(latency, 1), longest))) // fails only out of range
}
