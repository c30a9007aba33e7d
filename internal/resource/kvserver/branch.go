package kvserver

import (
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxBranches bounds the branches in the database, prepared or not.
const maxBranches = 1 << 16

var (
	errGone     = errors.New("the branch has timed out or been rolled back")
	errTimeout  = errors.New("the branch's timeout has passed")
	errTaken    = errors.New("the branch's id is in use")
	errWaiting  = errors.New("the branch is still waiting for a lock")
	errBranches = fmt.Errorf("the database has reached its limit of %d open branches", maxBranches)
)

type state uint8

const (
	working   state = iota
	preparing       // its record is on the way to the disk
	prepared
	finishing // its outcome is on the way to the disk
	gone
)

// A branch is guarded by server.mu. Its locks and their values do not change
// while it is preparing, prepared or finishing, so the writer reads them freely.
type branch struct {
	xid   string
	owner uint64
	state state
	locks []*lock

	// While it is working:
	session *session
	timeout *time.Timer
	wait    wait
}

// work carries out a request on a working branch. If that fails the branch is
// dropped, so it cannot be prepared with a part missing.
func (s *server) work(c call, m *kvproto.Message) {
	b, err := s.working(c.from, m)
	if err != nil {
		c.fail(err)
		return
	}
	switch {
	case b.wait.lock != nil:
		err = errWaiting
	case m.Kind == kvproto.Add:
		err = s.add(c, b, m.Key, m.Value)
	case m.Kind == kvproto.Prepare:
		b.leave(preparing)
		s.enqueue(write{branch: b, call: c})
	default:
		c.answer(kvproto.Done)
	}
	if err != nil {
		c.fail(err)
		s.drop(b, err)
	}
}

// working finds or opens the branch that m is about.
func (s *server) working(from *session, m *kvproto.Message) (*branch, error) {
	b := s.branches[m.XID]
	opens := m.TimeoutMs > 0 && m.Kind != kvproto.Prepare
	switch {
	case opens && b != nil:
		return nil, errTaken
	case opens && len(s.branches) >= maxBranches:
		return nil, errBranches
	case opens:
		return s.open(from, m), nil
	case b == nil || b.owner != m.Owner:
		return nil, errGone
	case b.state != working:
		return nil, errors.New("the branch is prepared already")
	}
	return b, nil
}

func (s *server) open(from *session, m *kvproto.Message) *branch {
	b := &branch{xid: m.XID, owner: m.Owner, session: from}
	b.timeout = time.AfterFunc(time.Duration(m.TimeoutMs)*time.Millisecond, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if b.state == working {
			s.drop(b, errTimeout)
		}
	})
	s.branches[b.xid] = b
	from.working[b] = struct{}{}
	return b
}

// leave takes b out of state working, and so out of reach of its timeout and of
// its connection's end.
func (b *branch) leave(to state) {
	b.timeout.Stop()
	delete(b.session.working, b)
	b.state = to
	b.session = nil
	b.timeout = nil
}

// drop rolls back a working branch, of which the disk knows nothing.
func (s *server) drop(b *branch, why error) {
	b.leave(gone)
	b.stopWaiting(why)
	s.remove(b)
}

func (s *server) remove(b *branch) {
	b.state = gone
	delete(s.branches, b.xid)
	for _, l := range b.locks {
		s.release(l)
	}
}

// abandon rolls back the caller's own branch. Done means that it is not
// prepared, and since a Prepare opens nothing, that it never will be.
func (s *server) abandon(c call, m *kvproto.Message) {
	switch b := s.branches[m.XID]; {
	case b == nil || b.owner != m.Owner:
		c.answer(kvproto.Done)
	case b.state == working:
		s.drop(b, errGone)
		c.answer(kvproto.Done)
	case b.state == finishing:
		c.answer(kvproto.Busy)
	default:
		// Writes keep their order, so this undoes a prepare that is under way too.
		b.state = finishing
		s.enqueue(write{branch: b, outcome: wire.Aborted, call: c})
	}
}

func (s *server) finish(c call, xid string, outcome wire.Outcome) {
	switch b := s.branches[xid]; {
	case b == nil || b.state == working:
		c.answer(kvproto.NotPrepared)
	case b.state != prepared:
		c.answer(kvproto.Busy)
	default:
		b.state = finishing
		s.enqueue(write{branch: b, outcome: outcome, call: c})
	}
}

// list counts a branch as prepared until its outcome is durable: its absence is
// taken as proof that it is finished.
func (s *server) list(c call) {
	m := kvproto.Message{Kind: kvproto.Done}
	for xid, b := range s.branches {
		if b.state != prepared && b.state != finishing {
			continue
		}
		if len(m.XIDs) == kvproto.MaxListed {
			m.More = true
			break
		}
		m.XIDs = append(m.XIDs, xid)
	}
	c.reply(m)
}
