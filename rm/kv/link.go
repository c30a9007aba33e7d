package kv

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

var errClosed = errors.New("the handle is closed")

// A dialer keeps at most one live link.
type dialer struct {
	addr string
	cred credential.Identity

	mu      sync.Mutex
	current *link
	closed  bool
}

// A link is one attempt to connect, and the connection that came of it.
type link struct {
	stop     context.CancelCauseFunc
	ready    chan struct{} // closed once conn and database are set
	conn     *transport.Conn[kvproto.Message]
	database wire.StoreID
	ended    chan struct{} // closed once err is set, after the last reply
	err      error

	mu      sync.Mutex
	lastID  uint64
	pending map[uint64]chan<- kvproto.Message
}

// A request has been sent, and awaits its reply.
type request struct {
	id    uint64
	reply chan kvproto.Message
}

func newDialer(addr, secret string) *dialer {
	return &dialer{addr: addr, cred: credential.Fixed(kvproto.Role, []byte(secret))}
}

// connect returns the live link. Callers share one dial, which outlives any that
// give up.
func (d *dialer) connect(ctx context.Context) (*link, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l, err := d.link()
	if err != nil {
		return nil, err
	}
	select {
	case <-l.ready:
		return l, nil
	case <-l.ended:
		return nil, l.err
	case <-ctx.Done():
		return nil, fmt.Errorf("connect to %s: %w", d.addr, ctx.Err())
	}
}

func (d *dialer) link() (*link, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil, errClosed
	}
	if d.current == nil || d.current.hasEnded() {
		ctx, stop := context.WithCancelCause(context.Background())
		l := &link{
			stop: stop, ready: make(chan struct{}), ended: make(chan struct{}),
			pending: map[uint64]chan<- kvproto.Message{},
		}
		go func() {
			// The link's error is that of run, unless close has given a cause first.
			stop(l.run(ctx, d.addr, d.cred))
			l.err = context.Cause(ctx)
			close(l.ended)
		}()
		d.current = l
	}
	return d.current, nil
}

func (d *dialer) call(ctx context.Context, m kvproto.Message) (kvproto.Message, error) {
	l, err := d.connect(ctx)
	if err != nil {
		return kvproto.Message{}, err
	}
	return l.call(ctx, m)
}

func (d *dialer) close() {
	d.mu.Lock()
	l := d.current
	d.closed = true
	d.mu.Unlock()
	if l != nil {
		l.stop(errClosed)
		<-l.ended
	}
}

func (l *link) run(ctx context.Context, addr string, cred credential.Identity) error {
	conn, welcome, err := kvproto.Protocol.Dial(ctx, addr, cred, kvproto.Message{Kind: kvproto.Hello})
	if err != nil {
		return err
	}
	l.conn = conn
	l.database = welcome.Database
	close(l.ready)
	return fmt.Errorf("lost the connection to %s: %w", addr, conn.Pump(ctx, l.deliver))
}

func (l *link) hasEnded() bool {
	select {
	case <-l.ended:
		return true
	default:
		return false
	}
}

func (l *link) deliver(replies []kvproto.Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range replies {
		if to, ok := l.pending[replies[i].ID]; ok {
			delete(l.pending, replies[i].ID)
			to <- replies[i]
		}
	}
}

func (l *link) call(ctx context.Context, m kvproto.Message) (kvproto.Message, error) {
	if err := ctx.Err(); err != nil {
		return kvproto.Message{}, err
	}
	return l.await(ctx, l.send(m))
}

// send never blocks. The server takes requests in the order of their sending.
func (l *link) send(m kvproto.Message) request {
	reply := make(chan kvproto.Message, 1)
	l.mu.Lock()
	l.lastID++
	m.ID = l.lastID
	l.pending[m.ID] = reply
	l.mu.Unlock()
	l.conn.Send(m)
	return request{m.ID, reply}
}

func (l *link) await(ctx context.Context, r request) (m kvproto.Message, err error) {
	select {
	case m = <-r.reply:
		return m, refusal(m)
	case <-l.ended:
		err = l.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	l.mu.Lock()
	delete(l.pending, r.id)
	l.mu.Unlock()
	// The reply may have arrived just as the wait ended, and is then the better answer.
	if len(r.reply) > 0 {
		m = <-r.reply
		err = refusal(m)
	}
	return m, err
}

func refusal(reply kvproto.Message) error {
	switch reply.Kind {
	case kvproto.Done:
		return nil
	case kvproto.Failed:
		return errors.New(reply.Reason)
	case kvproto.NotPrepared:
		return rm.ErrNotPrepared
	case kvproto.Busy:
		return rm.ErrBusy
	default:
		return fmt.Errorf("unknown kind of reply %d", reply.Kind)
	}
}
