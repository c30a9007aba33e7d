package transport

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

// textCodec puts a quote before each message, so that input can be malformed.
type textCodec struct{}

var errNoQuote = errors.New("no quote")

func (textCodec) Append(dst []byte, m string) []byte { return append(append(dst, '\''), m...) }

func (textCodec) Decode(data []byte) (string, error) {
	if m, ok := strings.CutPrefix(string(data), "'"); ok {
		return m, nil
	}
	return "", errNoQuote
}

func frame(body string) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
}

func seeded(t *testing.T) *rand.Rand {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func own(t *testing.T, raw net.Conn) *Conn[string] {
	c := newConn(raw, text.NewCodec, nil, newBufferBudget())
	t.Cleanup(c.Close)
	return c
}

// inVirtualTime runs test on a Conn and the bare other end of its pipe.
func inVirtualTime(t *testing.T, test func(t *testing.T, c *Conn[string], peer net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		ours, peer := net.Pipe()
		defer peer.Close()
		test(t, own(t, ours), peer)
	})
}

func receiveAll(c *Conn[string]) (all []string, err error) {
	err = c.Pump(context.Background(), func(batch []string) { all = append(all, batch...) })
	return all, err
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestEachSendersMessagesArriveWholeAndInOrder(t *testing.T) {
	rng := seeded(t)
	var sent [4][]string
	for sender := range sent {
		for i := range 300 {
			sent[sender] = append(sent[sender], fmt.Sprint(sender, i, strings.Repeat("x", rng.IntN(1<<rng.IntN(17)))))
		}
	}
	sent[0][7] = "0" + strings.Repeat("x", MaxFrame-2)
	inVirtualTime(t, func(t *testing.T, c *Conn[string], peer net.Conn) {
		go func() {
			defer c.Close()
			var senders sync.WaitGroup
			for _, messages := range sent {
				senders.Go(func() {
					for _, m := range messages {
						c.Send(m)
					}
				})
			}
			senders.Wait()
		}()
		all, err := receiveAll(own(t, peer))
		var got [len(sent)][]string
		for _, m := range all {
			got[m[0]-'0'] = append(got[m[0]-'0'], m)
		}
		if !slices.EqualFunc(got[:], sent[:], slices.Equal) {
			t.Errorf("%d messages arrived before %v, which are not those sent", len(all), err)
		}
	})
}

func TestQueueRidesOnTheNextSendOrHeartbeat(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], peer net.Conn) {
		began, buf := time.Now(), make([]byte, 100)
		wantWrite := func(at time.Duration, want []byte) {
			n, _ := peer.Read(buf)
			if !bytes.Equal(buf[:n], want) || time.Since(began) != at {
				t.Errorf("got %q at %v, want %q at %v", buf[:n], time.Since(began), want, at)
			}
		}
		c.Queue("rider")
		synctest.Wait()
		c.Send("driver")
		wantWrite(0, append(frame("'rider"), frame("'driver")...))
		c.Queue("alone")
		wantWrite(heartbeatInterval, frame("'alone"))
		wantWrite(2*heartbeatInterval, frame(""))
	})
}

func TestCloseFlushes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], peer net.Conn) {
		c.Queue("last words")
		go c.Close()
		synctest.Wait()
		c.Send("too late")
		if got, _ := io.ReadAll(peer); !bytes.Equal(got, frame("'last words")) {
			t.Errorf("got %q", got)
		}
		if _, err := c.Receive(nil); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Receive returned %v", err)
		}
	})
}

func TestCloseGivesUpOnAPeerThatDoesNotRead(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], _ net.Conn) {
		began := time.Now()
		c.Send("unread")
		if c.Close(); time.Since(began) != flushTimeout {
			t.Errorf("Close took %v of virtual time, want %v", time.Since(began), flushTimeout)
		}
	})
}

func TestAPeerThatStopsReadingIsDroppedWithoutBlockingSend(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], _ net.Conn) {
		began, m := time.Now(), strings.Repeat("x", 64<<10)
		for range 3 * maxQueued / len(m) {
			c.Send(m)
		}
		if _, err := c.Receive(nil); !errors.Is(err, errBacklog) || time.Since(began) > 0 {
			t.Errorf("got %v after %v of virtual time", err, time.Since(began))
		}
	})
}

func TestASilentPeerIsDropped(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], _ net.Conn) {
		began := time.Now()
		if _, err := c.Receive(nil); !errors.Is(err, errSilent) || time.Since(began) != maxSilentBeats*heartbeatInterval {
			t.Errorf("got %v after %v of virtual time", err, time.Since(began))
		}
	})
}

func TestAnIdleConnectionLasts(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], peer net.Conn) {
		go func() { _, _ = receiveAll(c) }()
		time.AfterFunc(time.Hour, func() { c.Send("still here") })
		if got, err := own(t, peer).Receive(nil); err != nil || !slices.Equal(got, []string{"still here"}) {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestSendingAnOversizedMessageClosesTheConnection(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, c *Conn[string], peer net.Conn) {
		c.Send(strings.Repeat("x", MaxFrame))
		if got, _ := io.ReadAll(peer); len(got) > 0 {
			t.Errorf("%d bytes left", len(got))
		}
		_, err := c.Receive(nil)
		wantError(t, err, "over the limit")
	})
}

// A recording is a peer that plays back its bytes and takes no notice of ours.
type recording struct {
	net.Conn
	from io.Reader
}

func playback(data []byte) recording               { return recording{from: bytes.NewReader(data)} }
func (r recording) Read(p []byte) (int, error)     { return r.from.Read(p) }
func (recording) Write(p []byte) (int, error)      { return len(p), nil }
func (recording) RemoteAddr() net.Addr             { return nil }
func (recording) Close() error                     { return nil }
func (recording) SetWriteDeadline(time.Time) error { return nil }

func TestABadFrameEndsTheConnectionAfterTheGoodOnes(t *testing.T) {
	for bad, want := range map[string]string{
		"\x00\x10\x00\x01":     "1048577 bytes is over the limit",
		"\xff\xff\xff\xff":     "over the limit",
		"\x00\x00":             "unexpected EOF",
		"\x00\x00\x00\x05":     "unexpected EOF",
		"\x00\x00\x00\x05'ab":  "unexpected EOF",
		"\x00\x00\x00\x03bad!": "no quote",
	} {
		got, err := receiveAll(own(t, playback(append(frame("'good"), bad...))))
		if wantError(t, err, want); !slices.Equal(got, []string{"good"}) {
			t.Errorf("%q came through before %q", got, bad)
		}
	}
}

func TestReceiveReturnsBoundedBatches(t *testing.T) {
	c := own(t, playback(bytes.Repeat(frame("'m"), maxBatch+3)))
	for _, want := range []int{maxBatch, 3} {
		if got, err := c.Receive(nil); len(got) != want || err != nil {
			t.Errorf("got %d messages and %v, want %d", len(got), err, want)
		}
	}
}

// splitFrames is the frame format at its plainest.
func splitFrames(data []byte) (messages []string) {
	for len(data) >= headerSize {
		size := int(binary.BigEndian.Uint32(data))
		if data = data[headerSize:]; size > min(len(data), MaxFrame) || size > 0 && data[0] != '\'' {
			break
		}
		if size > 0 {
			messages = append(messages, string(data[1:size]))
		}
		data = data[size:]
	}
	return messages
}

func FuzzFrames(f *testing.F) {
	f.Add(slices.Concat(frame("'a"), frame(""), frame("'"), frame("bad"), frame("'b")), uint16(0))
	f.Add(slices.Concat(frame("'straddles the buffer's end"), frame("'b")), uint16(bufferSize-7))
	f.Add([]byte("\xff\xff\xff\xff"), uint16(bufferSize))
	// The padding moves the input to any place in the read buffer.
	f.Fuzz(func(t *testing.T, data []byte, padding uint16) {
		first := frame("'" + strings.Repeat("x", int(padding)))
		whole := slices.Concat(first, data)
		trickle := io.MultiReader(bytes.NewReader(first), iotest.OneByteReader(bytes.NewReader(data)))
		for _, peer := range []recording{playback(whole), {from: trickle}} {
			if got, _ := receiveAll(own(t, peer)); !slices.Equal(got, splitFrames(whole)) {
				t.Fatalf("got %.40q, want %.40q", got, splitFrames(whole))
			}
		}
	})
}
