package sim

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A server is one copy of a resource's data: a log, and what follows from it.
type server struct {
	store     wire.StoreID
	term      uint64
	run       uint64
	ancestors []rm.Ancestor

	log        []entry
	replicated int // how much of the log its standby holds

	prepared []wire.XID
	outcomes map[wire.XID]wire.Outcome
	endedAt  map[wire.XID]int // the length of the log once the branch was finished
}

// An entry is one step of a branch.
type entry struct {
	xid  wire.XID
	step step
}

type step uint8

const (
	worked step = iota // the length of the log after it is the branch's serial
	prepared
	committed
	rolledBack
)

func newServer(store wire.StoreID, term uint64) *server {
	return &server{store: store, term: term, outcomes: make(map[wire.XID]wire.Outcome), endedAt: make(map[wire.XID]int)}
}

func (s *server) append(e entry) {
	s.log = append(s.log, e)
	switch e.step {
	case worked:
	case prepared:
		s.prepared = append(s.prepared, e.xid)
		s.outcomes[e.xid] = wire.Undecided
	case committed:
		s.end(e.xid, wire.Committed)
	case rolledBack:
		s.end(e.xid, wire.Aborted)
	}
}

func (s *server) end(xid wire.XID, outcome wire.Outcome) {
	s.prepared = slices.DeleteFunc(s.prepared, func(x wire.XID) bool { return x == xid })
	s.outcomes[xid], s.endedAt[xid] = outcome, len(s.log)
}

func (s *server) holds(xid wire.XID) bool { return slices.Contains(s.prepared, xid) }

// promoted returns the standby as a primary. As with PostgreSQL it keeps the store's id
// and starts a term, or as with MariaDB it has no terms and takes another id.
func (s *server) promoted() *server {
	next := newServer(s.store, s.term+1)
	if s.term == 0 {
		next.store, next.term = s.store+1000, 0
	}
	for _, e := range s.log[:s.replicated] {
		next.append(e)
	}
	next.replicated = s.replicated
	next.ancestors = append(slices.Clone(s.ancestors), rm.Ancestor{Store: s.store, Term: s.term, End: uint64(s.replicated)})
	for i, a := range next.ancestors {
		next.ancestors[i].End = min(a.End, uint64(s.replicated))
	}
	return next
}

// outcomeOf answers for whichever branch has the serial here. After a failover that may be
// another than the asker means.
func (s *server) outcomeOf(serial uint64) wire.Outcome {
	if serial == 0 || serial > uint64(len(s.log)) {
		return wire.Undecided
	}
	e := s.log[serial-1]
	outcome, wasPrepared := s.outcomes[e.xid]
	switch {
	case e.step != worked:
		return wire.Committed
	case wasPrepared:
		return outcome
	default:
		return wire.Aborted
	}
}
