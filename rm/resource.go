// Package rm is the resource manager's side of Paxos Commit: the interfaces that
// a kind of resource implements, a branch's state machine, and the sweep for
// branches in doubt. It does no I/O.
package rm

import (
	"context"
	"errors"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	// ErrNotPrepared means that the resource holds no such prepared branch. That
	// does not show that the branch is finished: its prepare may be in flight,
	// or this may be another database.
	ErrNotPrepared = errors.New("no such prepared branch")
	// ErrBusy means that somebody else is preparing or finishing the branch.
	ErrBusy = errors.New("the branch is busy")
	// ErrPartialRollback means that a branch has rolled back, but had written where its
	// resource cannot undo, such as to a MyISAM table. Those writes stay.
	ErrPartialRollback = errors.New("some of its writes could not be rolled back")
)

// A Resource is a database or a service as a node sees it. It is safe for
// concurrent use, and has connections of its own that lock waiters cannot use up.
type Resource interface {
	// List returns the prepared branches whose names parse as an XID, of any
	// cluster. It fails unless the resource is the primary copy of its database, and
	// returns only once the synchronous standbys, if any, hold all that it shows.
	List(ctx context.Context) (Listing, error)
	// Finish commits or rolls back a prepared branch. It returns nil only when
	// the database has acknowledged that durably, and so have its synchronous standbys.
	Finish(ctx context.Context, xid wire.XID, outcome wire.Outcome) error
	// Close releases the connections.
	Close() error
}

// A Listing is what a database held prepared at some moment during a List.
type Listing struct {
	// Store is the identity of the database. One that is made again has another.
	Store    wire.StoreID
	Branches []wire.XID
	// Complete is false when there were too many to return. Only a complete
	// listing shows that a branch is absent.
	Complete bool
	// Serials holds the database's own number for each branch, if it has such
	// numbers and can later tell by one what became of the branch.
	Serials map[wire.XID]uint64

	// History describes the server that answered. A database that has only ever one
	// server may leave it zero.
	History History
	// Tentative says that the synchronous standbys may not hold all of this yet, so
	// it proves nothing. List never returns such a listing.
	Tentative bool
	// Role is the user that the branches would be finished as, in a database where that
	// limits which of them can be.
	Role string
}

// A History places a server among all those that have been the primary of its data.
type History struct {
	// Run differs after each start and each promotion of the server. Within one run,
	// a branch that was finished never comes back. Zero means that it cannot tell.
	Run uint64
	// Term rises with each promotion, as PostgreSQL's timeline does, so a server with
	// a lower one has been superseded. Zero means that the database counts none.
	Term uint64
	// Position is how far the server's own log had got, just after the listing.
	Position uint64
	// Ancestors are the earlier primaries whose logs the server is known to continue.
	Ancestors []Ancestor
}

// An Ancestor is an earlier primary. Its successor holds its log up to End.
type Ancestor struct {
	Store wire.StoreID
	Term  uint64
	End   uint64
}

// A Source is a database or a service as an application sees it. It is
// comparable, and safe for concurrent use.
type Source interface {
	// Name returns the name that the nodes know the resource by.
	Name() string
	// Begin starts a branch. The resource itself must drop the branch if it is
	// still unprepared some time after the timeout, since nobody else can.
	Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (Work, error)
}

// Work is a branch in the hands of the application that began it. One call of
// Finish or Release ends it.
type Work interface {
	// Store identifies the database that holds the branch, as Listing.Store does.
	Store() wire.StoreID
	// Prepare makes the branch durable, on the synchronous standbys too, and keeps
	// its locks. Any error is a no vote, although the branch may be prepared, or
	// become so, all the same.
	Prepare(ctx context.Context) error
	// Finish commits the prepared branch, or rolls the branch back whether it is
	// prepared or not. Nil means that the database and its synchronous standbys have
	// acknowledged the commit, or that the branch is not prepared and never will be.
	// So does ErrPartialRollback. After any other error the nodes finish it.
	Finish(ctx context.Context, outcome wire.Outcome) error
	// Release leaves a prepared branch to the nodes.
	Release()
}

// A Tx is a transaction that sources can take part in. *client.Tx is one.
type Tx interface {
	// Enlist returns the transaction's branch on src, and begins it on first use.
	Enlist(ctx context.Context, src Source) (Work, error)
}
