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
	c.releaseReadMemory()
	for got := 0; got == 0 || got < maxBatch && c.frameIsBuffered(); {
		data, err := c.next()
		if err != nil {
			return batch, c.fail(err)
		}
		if len(data) == 0 {
			continue
		}
		m, err := c.decoder.Decode(data)
		if len(data) > bufferSize {
			c.decoder = c.newCodec()
		}
		if err != nil {
			return batch, c.fail(err)
		}
		batch, got = append(batch, m), got+1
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

// next returns a frame's message, if it has one. The bytes stay put until the next read.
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

// readLarge waits its turn for the room's memory, and keeps it until the caller
// has dealt with the message. A peer that trickles cannot hold it for long.
func (c *Conn[M]) readLarge(size uint32) ([]byte, error) {
	if err := c.budget.reading.Acquire(c.ctx, int64(size)); err != nil {
		return nil, err
	}
	if c.readMemory.Add(int64(size)); c.ctx.Err() != nil {
		c.releaseReadMemory()
	}
	timer := time.AfterFunc(maxSilentBeats*heartbeatInterval, func() { _ = c.fail(errTrickle) })
	defer timer.Stop()
	data := make([]byte, size)
	_, err := io.ReadFull(c.in, data)
	return data, unexpectedEOF(err)
}

func (c *Conn[M]) releaseReadMemory() {
	if size := c.readMemory.Swap(0); size > 0 {
		c.budget.reading.Release(size)
	}
}
