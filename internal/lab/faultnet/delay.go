package faultnet

import (
	"bytes"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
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
	room    *semaphore.Weighted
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
	return &delayLine{room: semaphore.NewWeighted(maxHeld), arrived: make(chan struct{}, 1)}
}

func (d *delayLine) fill(ctx context.Context, from io.Reader, delay *atomic.Int64) {
	buf := make([]byte, readSize)
	for {
		n, err := from.Read(buf)
		c := chunk{bytes.Clone(buf[:n]), time.Now().Add(time.Duration(delay.Load())), err != nil}
		if d.room.Acquire(ctx, c.cost()) != nil {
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

// drain returns after the last chunk, a failed write, or the end of ctx.
func (d *delayLine) drain(ctx context.Context, to io.Writer) {
	var chunks []chunk
	for {
		select {
		case <-d.arrived:
		case <-ctx.Done():
			return
		}
		d.mu.Lock()
		chunks, d.chunks = d.chunks, chunks[:0]
		d.mu.Unlock()
		for i, c := range chunks {
			if !sleepUntil(ctx, c.due) {
				return
			}
			if _, err := to.Write(c.data); err != nil || c.last {
				return
			}
			chunks[i] = chunk{}
			d.room.Release(c.cost())
		}
	}
}

func sleepUntil(ctx context.Context, t time.Time) bool {
	if wait := time.Until(t); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
