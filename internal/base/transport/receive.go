package transport

import (
	"encoding/binary"
	"io"
	"time"
)

// Receive waits for a message, and appends it to batch with any others that have
// arrived. One goroutine must keep calling it. An error is final: the connection
// is then closed.
func (c *Conn[M]) Receive(batch []M) ([]M, error) {
	c.releaseReadMemory() // the caller has finished with the previous batch
	// Only the first message is waited for. The rest must be in the buffer already.
	for got := 0; got == 0 || (got < maxBatch && c.frameIsBuffered()); {
		data, err := c.next()
		if err != nil {
			return batch, c.fail(err)
		}
		if len(data) == 0 {
			continue // a heartbeat or a renewal
		}
		m, err := c.decoder.Decode(data)
		if len(data) > bufferSize {
			c.decoder = c.newCodec()
		}
		if err != nil {
			return batch, c.fail(err)
		}
		batch = append(batch, m)
		got++
	}
	return batch, nil
}

// frameIsBuffered reports whether the next frame can be read without waiting.
func (c *Conn[M]) frameIsBuffered() bool {
	if c.in.Buffered() < headerSize {
		return false
	}
	header, _ := c.in.Peek(headerSize)
	return int64(binary.BigEndian.Uint32(header)) <= int64(c.in.Buffered()-headerSize)
}

// next reads one frame and returns its message, which is empty for a heartbeat or a
// renewal. The bytes are valid only until the next read.
func (c *Conn[M]) next() ([]byte, error) {
	header, err := c.in.Peek(headerSize)
	if err != nil && len(header) > 0 {
		err = unexpectedEOF(err)
	}
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header)
	_, _ = c.in.Discard(headerSize)
	renewal := size >= renewalFlag && size-renewalFlag <= maxRenewal && c.auth != nil
	switch {
	case renewal:
		size -= renewalFlag
	case size > MaxFrame:
		return nil, frameTooLarge(size, MaxFrame)
	case size > bufferSize:
		return c.readLarge(size)
	}
	data, err := c.in.Peek(int(size))
	if err != nil {
		return nil, unexpectedEOF(err)
	}
	_, _ = c.in.Discard(len(data))
	if renewal {
		c.auth.storeRenewal(data)
		return nil, nil
	}
	return data, nil
}

// readLarge reads a frame that does not fit in the connection's own buffer. It first
// waits for that much of the buffer budget, which the connection holds until the next
// call of Receive. The frame must then arrive within a time limit, so that a peer that
// sends it slowly cannot keep the memory from other connections.
func (c *Conn[M]) readLarge(size uint32) ([]byte, error) {
	if err := c.budget.reading.Acquire(c.ctx, int64(size)); err != nil {
		return nil, err
	}
	c.readMemory.Add(int64(size))
	if c.ctx.Err() != nil {
		// The connection has closed meanwhile, and abort may have missed this memory.
		c.releaseReadMemory()
	}
	timer := time.AfterFunc(maxSilentBeats*heartbeatInterval, func() { _ = c.fail(errTrickle) })
	defer timer.Stop()
	data := make([]byte, size)
	_, err := io.ReadFull(c.in, data)
	return data, unexpectedEOF(err)
}

// releaseReadMemory returns to the buffer budget what readLarge has taken.
func (c *Conn[M]) releaseReadMemory() {
	if size := c.readMemory.Swap(0); size > 0 {
		c.budget.reading.Release(size)
	}
}
