// Package transport carries messages over long-lived TCP connections, as
// length-limited frames. Any number of transactions share one connection.
package transport

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// MaxFrame is the size of the largest message, in bytes.
	MaxFrame = 1 << 20
	// maxQueued bounds the bytes that wait for a peer that does not read.
	maxQueued = 8 << 20
	// maxBatch bounds the messages that one Receive returns.
	maxBatch   = 256
	headerSize = 4
	// bufferSize is what a connection may keep, for reading and for each of its two
	// queues. Larger buffers count against its room.
	bufferSize = 8 << 10

	// Each side writes at least once a beat, an empty frame if need be, and gives
	// up after silentBeats without a byte. Counting beats, not time, keeps a
	// process that was frozen from blaming its peers.
	heartbeatInterval = time.Second
	maxSilentBeats    = 6

	// flushTimeout bounds how long Close waits for queued frames to leave.
	flushTimeout = 250 * time.Millisecond
)

var (
	errBacklog = fmt.Errorf("the peer has left over %d MiB unread", maxQueued>>20)
	errSilent  = fmt.Errorf("the peer has been silent for %v", maxSilentBeats*heartbeatInterval)
	errTrickle = fmt.Errorf("the peer took over %v to send one frame", maxSilentBeats*heartbeatInterval)
)

// A Codec encodes one protocol's messages. What Decode returns holds no reference
// to its input.
type Codec[M any] interface {
	Append(dst []byte, m M) []byte
	Decode(data []byte) (M, error)
}

// A Conn is an authenticated connection. Sending never blocks and never fails:
// a connection that cannot deliver closes, and its Receive says why.
type Conn[M any] struct {
	raw net.Conn
	// A codec may keep the last buffer that it saw, so it goes when a large one does.
	newCodec func() Codec[M]
	decoder  Codec[M]
	tooNew   func(M) bool // nil unless the peer speaks an older version
	in       *bufio.Reader
	heard    atomic.Bool // since the last beat

	budgetAccount
	budget     *bufferBudget
	readMemory atomic.Int64 // of the room's memory for reading
	ctx        context.Context
	cancel     context.CancelFunc

	mu          sync.Mutex
	encoder     Codec[M]
	pending     []byte
	writingCap  int   // the capacity of the buffer that is being written
	err         error // why the connection closed
	heartbeat   *time.Timer
	silentBeats int

	wake    chan struct{}
	stopped chan struct{} // closed when the writer has ended
}

func newConn[M any](raw net.Conn, newCodec func() Codec[M], terms *authState, r *bufferBudget) *Conn[M] {
	c := &Conn[M]{
		raw: raw, newCodec: newCodec, encoder: newCodec(), decoder: newCodec(), budget: r,
		wake: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	c.in = bufio.NewReaderSize(activityReader{raw, &c.heard}, bufferSize)
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.auth, c.evict = terms, c.fail
	r.add(&c.budgetAccount)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heartbeat = time.AfterFunc(heartbeatInterval, c.onHeartbeat)
	go c.write()
	return c
}

// activityReader sets a flag whenever bytes arrive.
type activityReader struct {
	io.Reader
	heard *atomic.Bool
}

func (r activityReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.heard.Store(true)
	return n, err
}

// RemoteAddr returns the peer's address.
func (c *Conn[M]) RemoteAddr() net.Addr { return c.raw.RemoteAddr() }

// Send queues m and wakes the writer, which writes all that is queued at once.
func (c *Conn[M]) Send(m M) {
	c.Queue(m)
	c.Flush()
}

// Queue queues m to leave with the next Send or Flush, or within a second. It drops
// a message that the peer's version of the protocol lacks.
func (c *Conn[M]) Queue(m M) {
	if c.tooNew != nil && c.tooNew(m) {
		return
	}
	if overBudget := c.queue(m); overBudget {
		c.budget.evictSlowest()
	}
}

func (c *Conn[M]) queue(m M) (overBudget bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return false
	}
	start := len(c.pending)
	c.pending = c.encoder.Append(append(c.pending, 0, 0, 0, 0), m)
	size := len(c.pending) - start - headerSize
	binary.BigEndian.PutUint32(c.pending[start:], uint32(size))
	if size > MaxFrame {
		c.abort(frameTooLarge(uint32(size), MaxFrame))
	} else if len(c.pending) > maxQueued {
		c.abort(errBacklog)
	}
	return c.charge()
}

// charge tells the room what the queues hold. The caller holds mu.
func (c *Conn[M]) charge() (overBudget bool) {
	return c.budget.charge(&c.budgetAccount, cap(c.pending), c.writingCap)
}

// Flush wakes the writer.
func (c *Conn[M]) Flush() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Close writes what is queued, if the peer takes it promptly, and closes the
// connection.
func (c *Conn[M]) Close() {
	c.mu.Lock()
	if c.err == nil {
		c.err = net.ErrClosed
		_ = c.raw.SetWriteDeadline(time.Now().Add(flushTimeout)) // fails only if closed already
	}
	c.mu.Unlock()
	c.Flush()
	<-c.stopped
}

// abort closes the connection without writing any more. The caller holds mu.
func (c *Conn[M]) abort(why error) {
	if c.err == nil {
		c.err = why
	}
	c.pending, c.writingCap, c.encoder = nil, 0, nil
	c.charge()
	c.cancel()
	c.releaseReadMemory()
	c.raw.Close()
	c.Flush()
}

// fail aborts the connection, and returns the first reason that was given.
func (c *Conn[M]) fail(why error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abort(why)
	return c.err
}

func (c *Conn[M]) write() {
	defer close(c.stopped)
	defer c.budget.remove(&c.budgetAccount)
	var out []byte
	for range c.wake {
		// Senders that are ready to run go first, so that they share this write.
		runtime.Gosched()
		c.mu.Lock()
		out, c.pending = c.pending, out[:0]
		c.writingCap = cap(out)
		err := c.err
		c.mu.Unlock()
		if len(out) > 0 {
			c.writeBegan.Store(int64(time.Since(clockBase)) | 1)
			if _, werr := c.raw.Write(out); werr != nil {
				err = werr
			}
			c.writeBegan.Store(0)
		}
		if err != nil {
			_ = c.fail(err) // Receive reports it
			c.heartbeat.Stop()
			return
		}
		if cap(out) > bufferSize {
			out = nil // do not keep the memory of one burst
			c.mu.Lock()
			c.writingCap, c.encoder = 0, c.newCodec()
			c.charge()
			c.mu.Unlock()
		}
	}
}

func (c *Conn[M]) onHeartbeat() {
	var renewal []byte
	var withdrawn error
	if c.auth != nil {
		renewal, withdrawn = c.auth.recheck() // it may read files, so not under mu
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	if withdrawn != nil {
		c.abort(withdrawn)
		return
	}
	if c.silentBeats++; c.heard.Swap(false) {
		c.silentBeats = 0
	}
	if c.silentBeats >= maxSilentBeats {
		c.abort(errSilent)
		return
	}
	if c.pending = append(c.pending, renewal...); len(c.pending) == 0 {
		c.pending = append(c.pending, 0, 0, 0, 0)
	}
	c.Flush()
	c.heartbeat.Reset(heartbeatInterval)
}
