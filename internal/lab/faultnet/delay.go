package faultnet

import (
	"bytes"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	// maxHeld bounds the memory of one direction of one connection. As with a TCP
	// window, throughput is at most this much for each delay.
	maxHeld  = 16 << 20
	readSize = 32 << 10
	// chunkOverhead is what a chunk costs beyond its bytes.
	chunkOverhead = 64
)

// A delayLine holds bytes until they are due. It goes on reading meanwhile, so
// delays overlap and do not add up.
type delayLine struct {
	budget  *semaphore.Weighted // of maxHeld bytes
	arrived chan struct{}

	mu     sync.Mutex
	chunks []chunk
}

type chunk struct {
	data []byte
	due  time.Time
	last bool
}

func (c chunk) cost() int64 { return int64(len(c.data)) + chunkOverhead }

func newDelayLine() *delayLine {
	return &delayLine{budget: semaphore.NewWeighted(maxHeld), arrived: make(chan struct{}, 1)}
}

func (d *delayLine) fill(ctx context.Context, from io.Reader, delay *atomic.Int64) {
	buf := make([]byte, readSize)
	for {
		n, err := from.Read(buf)
		c := chunk{bytes.Clone(buf[:n]), time.Now().Add(time.Duration(delay.Load())), err != nil}
		if d.budget.Acquire(ctx, c.cost()) != nil {
			return
		}
		d.mu.Lock()
		d.chunks = append(d.chunks, c)
		d.mu.Unlock()
		select {
		case d.arrived <- struct{}{}:
		default:
		}
		if c.last {
			return
		}
	}
}

// drain delivers each chunk when it is due, through the filter if there is one. It returns
// after the last chunk, a failed write, the end of ctx, or a chunk that the filter refuses.
func (d *delayLine) drain(ctx context.Context, to io.Writer, filter Filter) (refused bool) {
	var chunks []chunk
	for {
		select {
		case <-d.arrived:
		case <-ctx.Done():
			return false
		}
		d.mu.Lock()
		chunks, d.chunks = d.chunks, chunks[:0]
		d.mu.Unlock()
		for i, c := range chunks {
			if wait.Sleep(ctx, time.Until(c.due)) != nil {
				return false
			}
			data, ok := filter.apply(c.data)
			if !ok {
				return true
			}
			if _, err := to.Write(data); err != nil || c.last {
				return false
			}
			chunks[i] = chunk{}
			d.budget.Release(c.cost())
		}
	}
}
