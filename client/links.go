package client

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/session"
	"github.com/paxoscommit/paxoscommit/internal/transport"
	"github.com/paxoscommit/paxoscommit/wire"
)

// majorityTimeout is how long a transaction waits out a reconnection before it
// is refused.
const majorityTimeout = time.Second

func (c *Client) now() time.Duration { return time.Since(c.started) }

// step runs one step of the session, and carries out what it asks for.
func (c *Client) step(f func(now time.Duration)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f(c.now())
	if c.session == nil {
		return
	}
	out := c.session.Drain()
	for _, s := range out.Sends {
		if s.Lazy {
			c.conns[s.To].Queue(s.Message)
		} else {
			c.conns[s.To].Send(s.Message)
		}
	}
	for _, t := range out.Decided {
		if decided, ok := c.waiting[t]; ok {
			close(decided)
			delete(c.waiting, t)
		}
	}
	if c.dozing && c.session.Busy() {
		c.dozing = false
		select {
		case c.wake <- struct{}{}:
		default:
		}
	}
}

// keepTime ticks quickly only while transactions wait for the nodes.
func (c *Client) keepTime() {
	timer := time.NewTimer(session.HeartbeatEvery)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-c.wake:
		case <-c.closed:
			return
		}
		pause := session.HeartbeatEvery
		c.step(func(now time.Duration) {
			if c.session != nil {
				if c.dozing = !c.session.Busy(); !c.dozing {
					pause = session.Tick
				}
				c.session.Tick(now)
			}
		})
		timer.Reset(pause)
	}
}

// connect dials the i-th configured node, and uses the connection while it lasts.
func (c *Client) connect(ctx context.Context, i int, addr string) {
	conn, welcome, err := transport.Cluster.Dial(ctx, addr, c.identity, wire.Hello{Initiator: c.incarnation})
	var node ballot.Acceptor
	c.step(func(now time.Duration) {
		if err == nil {
			node, err = c.admit(now, conn, welcome)
		}
		c.troubles[i] = err
		c.announce()
	})
	if err != nil {
		if conn != nil {
			conn.Close()
		}
		return
	}
	err = conn.Pump(ctx, func(batch []wire.Message) {
		c.step(func(now time.Duration) {
			for _, m := range batch {
				c.session.Step(now, node, m)
			}
			c.announce()
		})
	})
	c.step(func(now time.Duration) {
		c.conns[node], c.troubles[i] = nil, err
		c.session.Disconnected(now, node)
	})
}

// admit finds which acceptor a connection leads to. Only the stores that the
// membership names count, and each once, whatever their addresses.
func (c *Client) admit(now time.Duration, conn *transport.Conn[wire.Message], m wire.Message) (ballot.Acceptor, error) {
	w, ok := m.(wire.Welcome)
	if !ok || len(w.Membership.Nodes) == 0 {
		return 0, errors.New("it sent no membership")
	}
	if c.session == nil {
		c.members, c.session = w.Membership, session.New(w.Membership, c.incarnation)
	}
	node, ok := c.members.Acceptor(w.Node.Store)
	if !ok {
		return 0, fmt.Errorf("it belongs to cluster %v, and this client began with cluster %v", w.Membership.Cluster, c.members.Cluster)
	}
	if c.conns[node] != nil {
		return 0, fmt.Errorf("it is a second address of node %q", w.Node.Name)
	}
	c.conns[node] = conn
	for _, name := range w.Resources {
		c.resources[name] = true
	}
	c.session.Connected(now, node, w.WallMs)
	return node, nil
}

func (c *Client) announce() {
	if c.news != nil {
		close(c.news)
		c.news = nil
	}
}

// awaitMajority returns nil as soon as a majority is reachable.
func (c *Client) awaitMajority(ctx context.Context, patience time.Duration) error {
	var expired <-chan time.Time
	for {
		if err := c.interrupted(ctx); err != nil {
			return err
		}
		news, hopeless := c.majority()
		switch {
		case news == nil:
			return nil
		case hopeless:
			return c.unavailable()
		case expired == nil:
			expired = time.After(patience)
		}
		select {
		case <-news:
		case <-c.closed:
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), c.unavailable())
		case <-expired:
			return c.unavailable()
		}
	}
}

func (c *Client) interrupted(ctx context.Context) error {
	select {
	case <-c.closed:
		return errClosed
	default:
		return context.Cause(ctx)
	}
}

// majority returns nil if one is reachable, and else a channel to wait on.
// Waiting is hopeless when most nodes have rejected the token.
func (c *Client) majority() (news <-chan struct{}, hopeless bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session != nil && c.session.CanCommit(c.now()) {
		return nil, false
	}
	if c.news == nil {
		c.news = make(chan struct{})
	}
	rejections := 0
	for _, err := range c.troubles {
		if errors.Is(err, transport.ErrCredential) {
			rejections++
		}
	}
	return c.news, rejections > len(c.troubles)/2
}

// unavailable says what is wrong with each node that is not connected.
func (c *Client) unavailable() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var details []string
	if c.session != nil {
		details = append(details, fmt.Sprintf("%d of %d answer", c.session.Reachable(c.now()).Len(), len(c.members.Nodes)))
	}
	for i, err := range c.troubles {
		if err != nil {
			details = append(details, fmt.Sprintf("%s: %v", c.cfg.Nodes[i], err))
		}
	}
	if len(details) == 0 {
		return ErrUnavailable
	}
	return fmt.Errorf("%w (%s)", ErrUnavailable, strings.Join(details, "; "))
}
