// Package transport carries messages over long-lived TCP connections, as
// length-limited frames. Any number of transactions share one connection.
package transport

import (
	"bufio"
	"encoding/binary"
	"errors"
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
	bufferSize = 32 << 10

	// Each side writes at least once a beat, an empty frame if need be, and gives
	// up after silentBeats without a byte. Counting beats, not time, keeps a
	// process that was frozen from blaming its peers.
	beat        = time.Second
	silentBeats = 6

	// flushTimeout bounds how long Close waits for queued frames to leave.
	flushTimeout = 250 * time.Millisecond
)

var (
	errBacklog = fmt.Errorf("the peer has left over %d MiB unread", maxQueued>>20)
	errSilent  = fmt.Errorf("the peer has been silent for %v", silentBeats*beat)
)

// A Codec encodes one protocol's messages. Append and Decode may run at the same
// time as each other, and Decode keeps no reference to its input.
type Codec[M any] interface {
	Append(dst []byte, m M) []byte
	Decode(data []byte) (M, error)
}

// A Conn is an authenticated connection. Sending never blocks and never fails:
// a connection that cannot deliver closes, and its Receive says why.
type Conn[M any] struct {
	raw   net.Conn
	codec Codec[M]
	in    *bufio.Reader
	heard atomic.Bool // since the last beat

	mu     sync.Mutex
	queued []byte
	err    error // why the connection closed
	beats  *time.Timer
	silent int

	wake    chan struct{}
	stopped chan struct{} // closed when the writer has ended
}

func newConn[M any](raw net.Conn, codec Codec[M]) *Conn[M] {
	c := &Conn[M]{raw: raw, codec: codec, wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	c.in = bufio.NewReaderSize(noting{raw, &c.heard}, bufferSize)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.beats = time.AfterFunc(beat, c.onBeat)
	go c.write()
	return c
}

// noting sets a flag whenever bytes arrive.
type noting struct {
	io.Reader
	heard *atomic.Bool
}

func (r noting) Read(p []byte) (int, error) {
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

// Queue queues m to leave with the next Send or Flush, or within a second.
func (c *Conn[M]) Queue(m M) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	start := len(c.queued)
	c.queued = c.codec.Append(append(c.queued, 0, 0, 0, 0), m)
	size := len(c.queued) - start - headerSize
	binary.BigEndian.PutUint32(c.queued[start:], uint32(size))
	if size > MaxFrame {
		c.abort(frameTooLarge(uint32(size), MaxFrame))
	} else if len(c.queued) > maxQueued {
		c.abort(errBacklog)
	}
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
	c.queued = nil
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
	var out []byte
	for range c.wake {
		// Senders that are ready to run go first, so that they share this write.
		runtime.Gosched()
		c.mu.Lock()
		out, c.queued = c.queued, out[:0]
		err := c.err
		c.mu.Unlock()
		if len(out) > 0 {
			if _, werr := c.raw.Write(out); werr != nil {
				err = werr
			}
		}
		if err != nil {
			_ = c.fail(err) // Receive reports it
			c.beats.Stop()
			return
		}
		if cap(out) > MaxFrame {
			out = nil // do not keep the memory of one burst
		}
	}
}

func (c *Conn[M]) onBeat() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	if c.silent++; c.heard.Swap(false) {
		c.silent = 0
	}
	if c.silent >= silentBeats {
		c.abort(errSilent)
		return
	}
	if len(c.queued) == 0 {
		c.queued = append(c.queued, 0, 0, 0, 0)
	}
	c.Flush()
	c.beats.Reset(beat)
}

// Receive waits for a message, and appends it to batch with any others that have
// arrived. One goroutine must keep calling it. An error is final: the connection
// is then closed.
func (c *Conn[M]) Receive(batch []M) ([]M, error) {
	for got := 0; got == 0 || got < maxBatch && c.frameIsBuffered(); {
		m, ok, err := c.next()
		if err != nil {
			return batch, c.fail(err)
		}
		if ok {
			batch, got = append(batch, m), got+1
		}
	}
	return batch, nil
}

func (c *Conn[M]) frameIsBuffered() bool {
	if c.in.Buffered() < headerSize {
		return false
	}
	header, _ := c.in.Peek(headerSize)
	return int64(binary.BigEndian.Uint32(header)) <= int64(c.in.Buffered()-headerSize)
}

// next reads one frame. It reports false for an empty one.
func (c *Conn[M]) next() (m M, ok bool, err error) {
	var data []byte
	if c.frameIsBuffered() || c.fill() && c.frameIsBuffered() {
		// Decode in place; the bytes stay put until the next read.
		header, _ := c.in.Peek(headerSize)
		data, _ = c.in.Peek(headerSize + int(binary.BigEndian.Uint32(header)))
		_, _ = c.in.Discard(len(data))
		data = data[headerSize:]
	} else if data, err = readFrame(c.in, MaxFrame); err != nil {
		return m, false, err
	}
	if len(data) == 0 {
		return m, false, nil
	}
	m, err = c.codec.Decode(data)
	return m, err == nil, err
}

// fill waits for a header. On failure, the next read meets the error again.
func (c *Conn[M]) fill() bool {
	_, err := c.in.Peek(headerSize)
	return err == nil
}

// readFrame reads a big-endian length and that many bytes.
func readFrame(r io.Reader, limit uint32) ([]byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > limit {
		return nil, frameTooLarge(size, limit)
	}
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return data, err
}

func frameTooLarge(size, limit uint32) error {
	return fmt.Errorf("a frame of %d bytes is over the limit of %d", size, limit)
}
