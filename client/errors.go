package client

import (
	"errors"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
)

var (
	// ErrAborted means that the transaction has not committed and never will. None of
	// its writes stays and it is safe to try again, unless it wrote to a table that
	// cannot roll back, such as a MyISAM one. The error then also matches
	// [rm.ErrPartialRollback] and names the resource, if the database could be asked.
	// Such writes by a service that has joined are reported to that service.
	ErrAborted = errors.New("transaction aborted")
	// ErrUnknown means that the outcome could not be learned in time. The nodes
	// will commit every branch or none once a majority is back. Unless the work is
	// idempotent, do not try again before [Client.Outcome] has said that it aborted.
	// docs/recipes.md shows how to make it idempotent, and docs/testing.md how to test that.
	ErrUnknown = errors.New("transaction outcome unknown")
	// ErrUnavailable is the cause when no majority of the nodes can be reached, or
	// they are at a limit and take no new transactions for now.
	ErrUnavailable = agent.ErrUnavailable
	// ErrDeadlock is the cause when a transaction was aborted to break a deadlock, by the
	// nodes or by one database. The others in the deadlock go on, and this one is worth trying
	// again: see [Retry]. An error from the nodes names those others, and the resources.
	ErrDeadlock = sqlconn.ErrDeadlock
	// ErrRowCount is the cause when a statement of a batch has not affected as many rows as
	// [Statement.ExpectRows] requires.
	ErrRowCount = sqlconn.ErrRowCount

	errForgotten  = errors.New("it ended longer ago than the nodes keep outcomes")
	errCommitted  = errors.New("the transaction has committed")
	errJoined     = errors.New("only the process that began a transaction can commit it")
	errPanicked   = errors.New("a resource panicked")
	errRolledBack = errors.New("rolled back by the application")
	errRecovered  = errors.New("the nodes took it over, because they had lost touch with a party to it, its deadline had passed, or somebody had asked them to")
)

// An Error reports a transaction that is not known to have committed. [errors.Is]
// and [errors.As] see through it to the cause.
//
// A test may make one. It then matches [ErrAborted] or [ErrUnknown] if its Cause does.
type Error struct {
	ID    string // empty if the transaction never began
	Cause error
	kind  error // ErrAborted or ErrUnknown

	leftovers error // names the resources whose rollback was partial
}

// Error names the outcome, the transaction and the cause.
func (e *Error) Error() string {
	text := "transaction failed"
	if e.kind != nil {
		text = e.kind.Error()
	}
	if e.ID != "" {
		text += " (" + e.ID + ")"
	}
	if e.Cause != nil {
		text += ": " + e.Cause.Error()
	}
	if e.leftovers != nil {
		text += "; " + e.leftovers.Error()
	}
	return text
}

// Is matches the outcome, a partial rollback, or the cause. There is no Unwrap, because
// the cause may be another transaction's Error, whose outcome must not pass for this one's.
func (e *Error) Is(target error) bool {
	if e.kind != nil && (target == ErrAborted || target == ErrUnknown) {
		return target == e.kind
	}
	return errors.Is(e.leftovers, target) || errors.Is(e.Cause, target)
}

// As looks in the cause.
func (e *Error) As(target any) bool {
	return errors.As(e.Cause, target) || errors.As(e.leftovers, target)
}
