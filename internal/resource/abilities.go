package resource

import (
	"context"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/resource/callerscript"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// These are the optional abilities of an rm.Resource, which callers find by type assertion.
// The ones that keepers also need are in packages listing and setup, so that an application
// can use them without linking every kind of resource.

// A Checker names each wrong setting of its server, with the fix.
type Checker interface {
	Check(ctx context.Context) error
}

// A Prober names what would stop a new branch from writing or preparing now, beyond what makes
// List fail. Unlike a Checker it is cheap enough to call every second, it leaves out what only
// puts a transaction at risk, and it includes states that pass by themselves.
type Prober interface {
	Probe(ctx context.Context) error
}

// An AccountReporter is a database in which it matters who has prepared a branch.
type AccountReporter interface {
	Account(ctx context.Context) (setup.Account, error)
}

// An UptimeReporter tells how long its server has been running. After the loss of a majority,
// only such a resource's word on a serial can be proof.
type UptimeReporter interface {
	Uptime(ctx context.Context) (time.Duration, error)
}

// A Scripter is a database whose branches an HTTP caller runs by itself.
type Scripter interface {
	Script(ctx context.Context, xid wire.XID, timeout time.Duration, o callerscript.Options) (callerscript.Script, error)
}

// An EarlyEndReporter is a database in which an HTTP caller's own COMMIT can end a branch.
type EarlyEndReporter interface {
	// EndedEarly reports whether that was known to have happened by the end of the last call
	// to the database.
	EndedEarly(xid wire.XID) bool
}

// An Evicter ends the connection, if any, that is still inside a branch. It is for a
// transaction that has been decided.
type Evicter interface {
	Evict(ctx context.Context, xid wire.XID) error
}

// A LockViewer is a database that shows its unprepared branches, and who waits for whom.
type LockViewer interface {
	Evicter
	// Locks may show only those of the given branches, if sessions do not name their own.
	// With an error, it returns what it could find all the same.
	Locks(ctx context.Context, branches []wire.XID) (locks.Snapshot, error)
}

// A Preparer is a service that a node asks to prepare an HTTP caller's branch.
// Several nodes may ask, and more than once.
type Preparer interface {
	Prepare(ctx context.Context, xid wire.XID) error
}
