// Package locks finds deadlocks in what the databases say of who waits for whom.
//
// A look at one database gives a [Snapshot]. A [Graph] merges the latest of each into one
// wait-for graph, in which all the sessions and prepared branches of a transaction are one
// vertex. Looks at different databases are not simultaneous, so a cycle among them may never
// have existed. [Graph.Deadlocks] therefore reports a cycle only when further looks have shown
// that all of its waits were in force at one moment.
//
// The package has no goroutine, socket or clock. Package replica decides when to look, and what
// becomes of a victim.
package locks

import (
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/wire"
)

// MaxWaits bounds the rows that one look reads, and the waits that it returns. A cycle through
// a wait that is left out lasts until a deadline.
const MaxWaits = 20_000

// A Session holds or wants locks in one database: it is a connection's current transaction,
// or a prepared one.
type Session struct {
	// XID is the branch that it is in, or zero. Its Branch is zero if the database shows only
	// the transaction.
	XID      wire.XID
	Name     string // what the database's administrator would know it by
	Serial   string // tells one transaction of a connection from the next
	Prepared bool
	// Server, unless it is empty, says that the session may also hold and want locks in the other
	// resources on that server.
	Server string
}

// A Wait says that Waiter cannot go on until Holder has ended.
type Wait struct {
	Waiter, Holder Session
	// OneOf, unless it is empty, says that the database does not tell whose the Holder is, and
	// lists all that it could be.
	OneOf []Session
}

// holders returns the sessions of which one has the lock.
func (w Wait) holders() []Session {
	if len(w.OneOf) > 0 {
		return w.OneOf
	}
	return []Session{w.Holder}
}

// A Snapshot is the result of one look at a database.
type Snapshot struct {
	Branches []wire.XID // those that a session is inside, which are not prepared
	Waits    []Wait
}

// A Party is a vertex of the graph: one of the cluster's transactions, or else a session that
// belongs to none.
type Party struct {
	Tx       wire.TxID `json:",omitzero"`
	Resource string    `json:",omitempty"`
	Session  string    `json:",omitempty"`
	serial   string
}

// IsTx reports whether the party is one of the cluster's transactions.
func (p Party) IsTx() bool { return p.Tx != wire.TxID{} }

func (p Party) String() string {
	if p.IsTx() {
		return p.Tx.String()
	}
	return p.Session
}

// A Link says that one party waits for another in a resource.
type Link struct {
	Waiter, Holder Party
	Resource       string
}

// A Deadlock is a cycle of waits, and the transaction that must abort to break it.
type Deadlock struct {
	Victim wire.TxID
	Cycle  []Link // it starts with the victim's wait, and has at most maxCycle links
}

// maxCycle bounds what is told of a cycle.
const maxCycle = 16

// String tells the victim whom it waited for, and where.
func (d Deadlock) String() string {
	text := "aborted to break a deadlock"
	for i, l := range d.Cycle {
		subject, holder := ", which waited", l.Holder.String()
		if i == 0 {
			subject = ": it waited"
		}
		if l.Holder.Tx == d.Victim {
			holder = "this transaction"
		}
		text += fmt.Sprintf("%s in resource %s for %s", subject, l.Resource, holder)
	}
	return text
}

// Resources returns the resources that the cycle passes through.
func (d Deadlock) Resources() (names []string) {
	for _, l := range d.Cycle {
		if !slices.Contains(names, l.Resource) {
			names = append(names, l.Resource)
		}
	}
	return names
}

// A Report is what an application tells the nodes of its branches in SQL databases.
type Report struct {
	// Waiting names the resources in which a statement has taken so long that it may be
	// waiting for a lock.
	Waiting []string `json:",omitempty"`
	// Branches are unprepared branches whose sessions do not show that they are this
	// application's. If All is set they replace those of its earlier reports.
	Branches []Branch `json:",omitempty"`
	All      bool     `json:",omitempty"`
}

// MaxBranches bounds the branches that a node keeps of one application's reports, and those
// that one look is told of.
const MaxBranches = 2048

// A Branch is a branch and the name of its resource.
type Branch struct {
	Resource string
	XID      wire.XID
}
