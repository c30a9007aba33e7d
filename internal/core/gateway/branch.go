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

// A Branch is the state of one request's work on one branch. Its owner makes the call that
// Next returns and reports the result, until Next returns Done.
type Branch struct {
	entry wire.Member // as the roster has it
	xid   wire.XID
	next  Call

	service  bool   // the node asks the resource to prepare, which a caller does in a database
	prepared bool   // this request has found the branch prepared
	refusal  string // why the branch is known not to be prepared
	err      error  // why neither is known

	outcome      wire.Outcome
	tries        int
	acknowledged bool
}

// Resource returns the name of the branch's resource.
func (b *Branch) Resource() string { return b.entry.Resource }

// Database returns the identity of the database that the branch is in.
func (b *Branch) Database() wire.StoreID { return b.entry.Store }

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
func (b *Branch) Succeeded() bool {
	return b.acknowledged || (b.prepared && b.outcome == wire.Undecided)
}

// Contended reports whether somebody else is finishing the branch, so that the next call
// should wait a moment.
func (b *Branch) Contended() bool { return b.next == List && b.tries > 1 }

// confirm starts the calls that find out whether the branch is prepared.
func (b *Branch) confirm(service bool) {
	b.service = service
	if service {
		b.next = Prepare
	} else {
		b.next = List
	}
}

// apply starts the calls that finish the branch.
func (b *Branch) apply(outcome wire.Outcome) {
	b.outcome = outcome
	switch {
	case b.acknowledged:
		b.next = Done
	case outcome == wire.Committed && !b.prepared:
		// A commit counts only in the branch's own database, and this request has not yet
		// seen that its URL leads there.
		b.next = List
	default:
		// A rollback needs no listing first. It is harmless in any database, and it drops a
		// service's unprepared work too.
		b.next = Finish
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
// the nodes have listed that database.
func (b *Branch) Listed(l rm.Listing, latestTerm uint64, err error) {
	b.next = Done
	var held bool
	if err == nil {
		held, err = Holds(l, latestTerm, b.entry.Store, b.xid)
	}
	switch {
	case b.outcome == wire.Undecided:
		b.judge(l, held, err)
	case err != nil:
		// The branch is left to the nodes.
	case held:
		b.next = Finish
	default:
		b.acknowledged = b.outcome == wire.Aborted || sweep.Weigh(l, b.entry) == sweep.Finished
	}
}

// judge concludes from a listing, before the vote, that the branch is prepared, that it is
// not, or that this node cannot tell.
func (b *Branch) judge(l rm.Listing, held bool, err error) {
	switch {
	case held:
		b.prepared = true
		b.entry.Origin = wire.Origin{Term: l.History.Term, Position: l.History.Position}
	case l.Store != b.entry.Store && sweep.Continues(l, b.entry.Store):
		b.refusal = "its database has failed over since the transaction began"
	case err != nil:
		b.err = err
	case b.service:
		b.refusal = "the service answered that it was, and does not list it"
	default:
		b.refusal = `one of its statements failed, its "prepare" statements were not run on the connection that ran "begin", ` +
			"a COMMIT or ROLLBACK has ended it early (and whatever was committed then stays), or the caller is connected to another database than the nodes are"
	}
}

// Finished takes the result of a Finish.
func (b *Branch) Finished(err error) {
	b.tries++
	b.next = Done
	b.acknowledged = err == nil
	// Somebody else is finishing the branch, or has done so. A listing tells which.
	contended := errors.Is(err, rm.ErrBusy) || errors.Is(err, rm.ErrNotPrepared)
	if contended && b.tries < maxTries {
		b.next = List
	}
}

// Holds reports whether a listing shows a branch prepared in the given database. It fails
// unless the current primary of that very database has shown it one way or the other.
func Holds(l rm.Listing, latestTerm uint64, database wire.StoreID, xid wire.XID) (bool, error) {
	switch {
	case l.Store != database:
		return false, fmt.Errorf("this node's URL for it leads to database %v, and the transaction began in database %v", l.Store, database)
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
