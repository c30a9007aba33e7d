// Package setup is how a kind of resource describes the way that its server is set up.
package setup

// A Fault is a wrong setting, and how to fix it.
type Fault struct {
	What string
	Fix  string `json:"Mend"` // nodes and doctors of every release exchange it under this key
}

func (f Fault) Error() string { return f.What + ": " + f.Fix }

// An Account is the user that a resource's URL connects as.
type Account struct {
	User string
	// Limit is what the user cannot do to another user's branches, or zero.
	Limit Fault
	// Blocking says that the limit leaves those branches prepared for good.
	Blocking bool
	// Roles are the other users that it can act as. The limit does not hold for their branches.
	Roles []string
	// Identifier is User as it is written in a GRANT, where that is what lifts the limit.
	Identifier string
}

// BlindToLocks ends the Fault of a user who cannot see who waits for whom.
const BlindToLocks = "so a deadlock that passes through this database, or the lock of an application that is gone, lasts until the transaction's deadline"
