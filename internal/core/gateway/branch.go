package gateway

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxTries bounds how often a branch that somebody else is finishing is tried.
const maxTries = 1000

// A Call is what a Branch wants done in its resource.
type Call uint8

// The calls.
const (
	Done    Call = iota
	Prepare      // ask the service to prepare; answer with Prepared
	List         // get a confirmed listing that begins after now; answer with Listed
	Finish       // apply Outcome; answer with Finished
)

// A Branch is a request's dealings with one resource.
type Branch struct {
	member wire.Member
	xid    wire.XID
	next   Call

	service  bool
	prepared bool   // this request has found it so
	refusal  string // why it is known not to be
	err      error  // why neither is known

	outcome      wire.Outcome
	tries        int
	acknowledged bool
}

// Member returns the branch as the roster has it.
func (b *Branch) Member() wire.Member { return b.member }

// XID returns the branch's name.
func (b *Branch) XID() wire.XID { return b.xid }

// Next returns the call that is due.
func (b *Branch) Next() Call { return b.next }

// Outcome returns what Finish applies.
func (b *Branch) Outcome() wire.Outcome { return b.outcome }

// Refused reports whether the branch is known not to be prepared, which spares the
// request the calls for the others.
func (b *Branch) Refused() bool { return b.refusal != "" }

// Succeeded reports whether the calls so far have found the branch prepared or, after
// Apply, finished.
func (b *Branch) Succeeded() bool { return b.acknowledged || b.prepared && b.outcome == wire.Undecided }

// Contended reports whether somebody else is finishing the branch, so that the next call
// should wait a moment.
func (b *Branch) Contended() bool { return b.next == List && b.tries > 1 }

func (b *Branch) confirm(service bool) {
	if b.service, b.next = service, List; service {
		b.next = Prepare
	}
}

func (b *Branch) apply(outcome wire.Outcome) {
	b.outcome = outcome
	switch {
	case b.acknowledged:
		b.next = Done
	case outcome == wire.Committed && !b.prepared:
		b.next = List // a commit counts only in the branch's own store
	default:
		b.next = Finish // a rollback is right in any store, and drops a service's unprepared work too
	}
}

// Prepared takes a service's answer.
func (b *Branch) Prepared(err error) {
	b.next = Done
	switch {
	case errors.Is(err, rm.ErrNotPrepared):
		b.refusal = err.Error() + "; a call failed, none was made with the branch's xid, or the calls went to another service than the nodes' do"
	case err != nil:
		b.err = err
	default:
		b.next = List
	}
}

// Listed takes a listing, or why there is none. latestTerm is the highest term in which
// the nodes have listed that store.
func (b *Branch) Listed(l rm.Listing, latestTerm uint64, err error) {
	b.next = Done
	var held bool
	if err == nil {
		held, err = Holds(l, latestTerm, b.member.Store, b.xid)
	}
	switch {
	case b.outcome == wire.Undecided:
		b.judge(l, held, err)
	case err != nil:
		// The branch is left to the nodes.
	case held:
		b.next = Finish
	default:
		b.acknowledged = b.outcome == wire.Aborted || sweep.Weigh(l, b.member) == sweep.Finished
	}
}

func (b *Branch) judge(l rm.Listing, held bool, err error) {
	switch {
	case held:
		b.prepared, b.member.Origin = true, wire.Origin{Term: l.History.Term, Position: l.History.Position}
	case l.Store != b.member.Store && sweep.Continues(l, b.member.Store):
		b.refusal = "its database has failed over since the transaction began"
	case err != nil:
		b.err = err
	case b.service:
		b.refusal = "the service answered that it was, and does not list it"
	default:
		b.refusal = `one of its statements failed, its "prepare" statements were not run on the connection that ran "begin", ` +
			"or the caller is connected to another database than the nodes are"
	}
}

// Finished takes the result of a Finish.
func (b *Branch) Finished(err error) {
	b.tries++
	b.next, b.acknowledged = Done, err == nil
	if rival := errors.Is(err, rm.ErrBusy) || errors.Is(err, rm.ErrNotPrepared); rival && b.tries < maxTries {
		b.next = List
	}
}

// Holds reports whether a listing shows a branch prepared in the given store. It fails
// unless that very store's primary has shown it one way or the other.
func Holds(l rm.Listing, latestTerm uint64, store wire.StoreID, xid wire.XID) (bool, error) {
	switch {
	case l.Store != store:
		return false, fmt.Errorf("this node's URL for it leads to store %v, and the transaction began in store %v", l.Store, store)
	case l.History.Term < latestTerm:
		return false, sweep.SupersededError{Term: l.History.Term, Latest: latestTerm}
	case l.Tentative:
		return false, errors.New("its synchronous standbys have not confirmed the listing")
	case slices.Contains(l.Branches, xid):
		return true, nil
	case !l.Complete:
		return false, errors.New("it holds more prepared branches than it can list")
	default:
		return false, nil
	}
}
