package plain

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

// askEvery is how long uncertain participants wait before they ask, and ask again.
const askEvery = 250 * time.Millisecond

var (
	errSessionEnded  = errors.New("the connection to the coordinator was lost before the votes left")
	errPresumedAbort = errors.New("the coordinator has no record of a commit")
	errClosed        = errors.New("the client is closed")
)

// A Client is the Decider that asks a coordinator. It reconnects by itself.
type Client struct {
	closed <-chan struct{}
	stop   context.CancelFunc
	tasks  sync.WaitGroup
	pacer  branchset.Pacer

	mu        sync.Mutex
	conn      *transport.Conn[Message] // nil between sessions
	connected chan struct{}            // closed while conn is set
	lastErr   error                    // why conn is not set
	session   wire.TxID                // from the welcome
	counter   uint64
	waiting   map[wire.TxID]*waiter
}

// A waiter is a transaction whose votes have left.
type waiter struct {
	participants participants
	late         bool // it was waiting at the last tick already
	outcome      wire.Outcome
	decided      chan struct{}
}

// NewClient starts to connect to the coordinator at addr.
func NewClient(addr string, token []byte) *Client {
	life, stop := context.WithCancel(context.Background())
	c := &Client{
		closed: life.Done(), stop: stop, lastErr: errors.New("no answer yet"),
		connected: make(chan struct{}), waiting: map[wire.TxID]*waiter{},
	}
	cred := credential.Fixed(transport.RoleApplication, token)
	c.tasks.Go(func() { transport.Redial(life, func() { c.connect(life, addr, cred) }) })
	c.tasks.Go(c.keepTime)
	return c
}

// Close closes the connection, and leaves what is prepared to the coordinator.
func (c *Client) Close() error {
	c.stop()
	c.tasks.Wait()
	return nil
}

// Begin waits for a session if there is none. It sends nothing.
func (c *Client) Begin(ctx context.Context, timeout time.Duration) (wire.TxID, error) {
	var expired <-chan time.Time
	for {
		c.mu.Lock()
		c.counter++
		counter := c.counter
		session := c.session
		up := c.conn != nil
		connected := c.connected
		lastErr := c.lastErr
		c.mu.Unlock()
		if up {
			return NewID(session.Cluster, session.Initiator, counter, timeout), nil
		}
		if expired == nil {
			expired = time.After(timeout)
		}
		select {
		case <-connected:
		case <-c.closed:
			return wire.TxID{}, errClosed
		case <-ctx.Done():
			return wire.TxID{}, context.Cause(ctx)
		case <-expired:
			return wire.TxID{}, fmt.Errorf("the coordinator cannot be reached: %w", lastErr)
		}
	}
}

// Decide sends every vote in one message, once. From then on it blocks until the
// coordinator answers, or ctx ends.
func (c *Client) Decide(ctx context.Context, id wire.TxID, branches int) (wire.Outcome, error) {
	w := &waiter{participants: votedYes(branches), decided: make(chan struct{})}
	c.mu.Lock()
	if c.conn == nil || c.session.Initiator != id.Initiator {
		c.mu.Unlock()
		return wire.Aborted, errSessionEnded
	}
	c.waiting[id] = w
	c.conn.SendWithin(Message{twopc.Yes, id, twopc.All(branches)}, c.pacer.Linger())
	c.mu.Unlock()

	cause := errClosed
	select {
	case <-w.decided:
		if w.outcome == wire.Aborted {
			return wire.Aborted, errPresumedAbort
		}
		return w.outcome, nil
	case <-c.closed:
	case <-ctx.Done():
		cause = context.Cause(ctx)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.waiting, id)
	return wire.Undecided, fmt.Errorf("every participant is uncertain, and the coordinator has not answered: %w", cause)
}

// End queues the acknowledgements, to be sent with the next votes.
func (c *Client) End(id wire.TxID, acknowledged twopc.Set) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn != nil {
		c.conn.Queue(Message{twopc.Ack, id, acknowledged})
	}
}

func (c *Client) connect(ctx context.Context, addr string, cred credential.Identity) {
	conn, welcome, err := Protocol.Dial(ctx, addr, cred, Message{})
	if err == nil {
		c.mu.Lock()
		c.conn = conn
		c.session = welcome.Tx
		close(c.connected)
		for id, w := range c.waiting {
			c.ask(id, w)
		}
		c.mu.Unlock()
		err = conn.Pump(ctx, c.deliver)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastErr = err
	if c.conn != nil {
		c.conn = nil
		c.connected = make(chan struct{})
	}
}

func (c *Client) deliver(batch []Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range batch {
		if w := c.waiting[m.Tx]; w != nil {
			w.participants.receive(m.Kind, m.Participants)
			c.tryDecide(m.Tx, w)
		}
	}
}

// tryDecide ends the wait if any participant knows the outcome, and reports whether it did.
func (c *Client) tryDecide(id wire.TxID, w *waiter) bool {
	w.outcome = w.participants.terminate()
	if w.outcome == wire.Undecided {
		return false
	}
	delete(c.waiting, id)
	close(w.decided)
	return true
}

// ask runs when the participants time out. Only the first asks the coordinator, since the
// others then learn the outcome from that one.
func (c *Client) ask(id wire.TxID, w *waiter) {
	if !c.tryDecide(id, w) && c.conn != nil {
		c.conn.Send(Message{twopc.DecisionReq, id, twopc.Only(0)})
	}
}

// keepTime asks about each transaction that has waited for a whole tick. One ticker serves
// them all, so that no transaction needs a timer of its own.
func (c *Client) keepTime() {
	tick := time.NewTicker(askEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-c.closed:
			return
		}
		c.mu.Lock()
		for id, w := range c.waiting {
			if w.late {
				c.ask(id, w)
			}
			w.late = true
		}
		c.mu.Unlock()
	}
}
