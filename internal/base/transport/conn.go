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
	// bufferSize is the size of the buffers that a connection may keep for itself: one
	// for reading and two for writing. Larger ones count against its buffer budget.
	bufferSize = 8 << 10

	// Each side writes at least once in every heartbeatInterval, an empty frame if it has
	// nothing to send. It closes the connection after maxSilentBeats heartbeats in a row
	// without a byte from the peer. Counting heartbeats instead of measuring time keeps a
	// process that was frozen from taking its own pause for the peer's silence.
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
	// A codec may keep a reference to the last buffer that it saw. After a large buffer
	// the codec is therefore replaced with a new one, so that the memory can be freed.
	newCodec func() Codec[M]
	decoder  Codec[M]
	// tooNew reports whether the peer's version of the protocol lacks a message's kind.
	// It is nil unless the peer speaks an older version.
	tooNew func(M) bool
	in     *bufio.Reader
	heard  atomic.Bool // whether anything has arrived since the last heartbeat

	budgetAccount
	budget     *bufferBudget
	readMemory atomic.Int64    // the bytes of budget.reading that this connection holds
	ctx        context.Context // ends when the connection does, to end a wait for read memory
	cancel     context.CancelFunc

	mu          sync.Mutex
	encoder     Codec[M]
	pending     []byte // the frames that the writer has not taken yet
	writingCap  int    // the capacity of the buffer that the writer has taken
	err         error  // why the connection closed
	heartbeat   *time.Timer
	lingering   bool // a timer will wake the writer
	silentBeats int  // heartbeats in a row at which nothing had arrived

	wake    chan struct{} // tells the writer to look at pending and err
	stopped chan struct{} // closed when the writer has ended
}

func newConn[M any](raw net.Conn, newCodec func() Codec[M], auth *authState, budget *bufferBudget) *Conn[M] {
	c := &Conn[M]{
		raw: raw, newCodec: newCodec, encoder: newCodec(), decoder: newCodec(), budget: budget,
		wake: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	c.in = bufio.NewReaderSize(activityReader{raw, &c.heard}, bufferSize)
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.auth = auth
	c.evict = c.fail
	budget.add(&c.budgetAccount)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heartbeat = time.AfterFunc(heartbeatInterval, c.onHeartbeat)
	go c.write()
	return c
}

// An activityReader sets a flag whenever bytes arrive, so that a peer in the middle
// of a long frame does not count as silent.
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

// PeerIsOlder reports whether the peer speaks an earlier version of the protocol.
func (c *Conn[M]) PeerIsOlder() bool { return c.tooNew != nil }

// Send queues m and wakes the writer, which writes all that is queued at once.
func (c *Conn[M]) Send(m M) {
	c.Queue(m)
	c.Flush()
}

// SendWithin is Send that may wait so long, for other messages to share the write with.
func (c *Conn[M]) SendWithin(m M, linger time.Duration) {
	if linger <= 0 {
		c.Send(m)
		return
	}
	c.Queue(m)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.lingering {
		c.lingering = true
		time.AfterFunc(linger, c.Flush)
	}
}

// Queue queues m to leave with the next Send or Flush, or within a second. It drops
// a message that the peer's version of the protocol lacks.
func (c *Conn[M]) Queue(m M) {
	if c.tooNew != nil && c.tooNew(m) {
		return
	}
	// Eviction locks the connections that it closes, so it runs after mu is released.
	if overBudget := c.queue(m); overBudget {
		c.budget.evictSlowest()
	}
}

// queue appends m's frame to pending, and reports whether the buffer budget is exceeded.
func (c *Conn[M]) queue(m M) (overBudget bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return false
	}
	start := len(c.pending)
	c.pending = append(c.pending, 0, 0, 0, 0) // the length, which is filled in below
	c.pending = c.encoder.Append(c.pending, m)
	size := len(c.pending) - start - headerSize
	binary.BigEndian.PutUint32(c.pending[start:], uint32(size))
	if size > MaxFrame {
		c.abort(frameTooLarge(uint32(size), MaxFrame))
	} else if len(c.pending) > maxQueued {
		c.abort(errBacklog)
	}
	return c.charge()
}

// charge records the sizes of the two write buffers in the buffer budget, and reports
// whether the budget is exceeded. The caller holds mu.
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
	c.pending = nil
	c.writingCap = 0
	c.encoder = nil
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

// write is the writer's goroutine. It swaps its own buffer with pending, so that senders
// can go on queueing while it writes.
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
		c.lingering = false
		err := c.err
		c.mu.Unlock()
		if len(out) > 0 {
			// Zero means that no write is under way, so the lowest bit is always set.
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
			c.writingCap = 0
			c.encoder = c.newCodec()
			c.charge()
			c.mu.Unlock()
		}
	}
}

// onHeartbeat closes the connection if the peer's credentials have been withdrawn or
// the peer has been silent for too long. Otherwise it makes sure that something is
// written, so that the peer does not find this side silent.
func (c *Conn[M]) onHeartbeat() {
	var renewal []byte
	var withdrawn error
	if c.auth != nil {
		// This may read files, so it must not hold mu, for which senders would wait.
		renewal, withdrawn = c.auth.recheck()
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
	c.silentBeats++
	if c.heard.Swap(false) {
		c.silentBeats = 0
	}
	if c.silentBeats >= maxSilentBeats {
		c.abort(errSilent)
		return
	}
	c.pending = append(c.pending, renewal...)
	if len(c.pending) == 0 {
		c.pending = append(c.pending, 0, 0, 0, 0) // an empty frame
	}
	c.Flush()
	c.heartbeat.Reset(heartbeatInterval)
}
