package resource

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// These are what an rm.Resource may be able to do beyond its interface. Packages listing
// and setup have those that keepers use as well.

// A Checker names each wrong setting of its server, with the fix.
type Checker interface {
	Check(ctx context.Context) error
}

// An AccountReporter is a database in which it matters who has prepared a branch.
type AccountReporter interface {
	Account(ctx context.Context) (setup.Account, error)
}

// A Scripter is a database whose branches an HTTP caller runs by itself.
type Scripter interface {
	// Statements returns what the caller runs, one at a time on one connection,
	// before and after its own work. They make the server drop unprepared work
	// some time after the timeout. disconnect says to close the connection then.
	Statements(ctx context.Context, xid wire.XID, timeout time.Duration) (begin, prepare []string, disconnect bool, err error)
}

// An Evicter ends the connection, if any, that is still inside a branch which its
// Statements began. It is for a transaction that has aborted.
type Evicter interface {
	Evict(ctx context.Context, xid wire.XID) error
}

// A Preparer is a service that a node asks to prepare an HTTP caller's branch.
// Several nodes may ask, and more than once.
type Preparer interface {
	Prepare(ctx context.Context, xid wire.XID) error
}
