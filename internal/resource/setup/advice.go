package setup

import (
	"context"
	"fmt"

	"github.com/paxoscommit/paxoscommit/rm"
)

// An Adviser finds the risks in its server's set-up that are no reason to refuse it.
type Adviser interface {
	Advise(ctx context.Context) (Advice, error)
}

// Advice is what can go wrong with a server that works at present.
type Advice struct {
	Warnings []Fault
	Pool     Pool // zero unless the URL leads through a pooler
}

// Risks returns all that a node or a keeper should log about a resource.
func Risks(ctx context.Context, r rm.Resource) []Fault {
	adviser, ok := r.(Adviser)
	if !ok {
		return nil
	}
	// The error is reported elsewhere: by doctor if something cannot be checked, and by the
	// sweep if the resource is down.
	a, _ := adviser.Advise(ctx)
	return a.Faults()
}

// Faults returns the warning about the pool, if there is one, and then the other warnings.
func (a Advice) Faults() []Fault {
	var faults []Fault
	switch {
	case a.Pool.Shared:
		faults = append(faults, a.Pool.SharedFault())
	case a.Pool.InDoubt():
		faults = append(faults, a.Pool.DoubtFault())
	}
	return append(faults, a.Warnings...)
}

// A Pool is a pooler's set of server connections. PgBouncer has one for each database
// entry and user.
type Pool struct {
	// Pooler is the pooler's address, with the machine's name in it if it is a local one.
	Pooler         string
	Database, User string
	// Shared says that applications are known to run branches on its connections.
	Shared bool
	// Dedicated says that it has the signs of a pool made for nodes.
	Dedicated bool
}

// InDoubt reports whether there is a pool, and nothing shows who else uses it.
func (p Pool) InDoubt() bool { return p.Pooler != "" && !p.Shared && !p.Dedicated }

const poolAdvice = "in the URL that finishes branches, name the server itself, or a pool that no application uses: " +
	"a database entry of its own in PgBouncer, or a role of its own that is a member of the application's"

// SharedFault describes a pool that applications use too.
func (p Pool) SharedFault() Fault {
	return Fault{
		What: fmt.Sprintf("it shares a pooler's connections (database %q, user %q) with applications, "+
			"so those who wait for a branch's locks can use them up, and then nobody can finish that branch", p.Database, p.User),
		Fix: poolAdvice,
	}
}

// DoubtFault describes a pool that applications may use too.
func (p Pool) DoubtFault() Fault {
	return Fault{
		What: fmt.Sprintf("it goes through a pooler (database %q, user %q); if applications use that pool too, "+
			"those who wait for a branch's locks can use it up, and then nobody can finish that branch", p.Database, p.User),
		Fix: poolAdvice,
	}
}
