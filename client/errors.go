package client

import (
	"errors"

	"github.com/paxoscommit/paxoscommit/internal/agent"
)

var (
	// ErrAborted means that none of the transaction's writes has happened or ever
	// will. It is safe to try again.
	ErrAborted = errors.New("transaction aborted")
	// ErrUnknown means that the outcome could not be learned in time. The nodes
	// will commit every branch or none once a majority is back. Do not try again
	// unless the work is idempotent.
	ErrUnknown = errors.New("transaction outcome unknown")
	// ErrUnavailable is the cause when no majority of the nodes can be reached, or
	// they are at a limit and take no new transactions for now.
	ErrUnavailable = agent.ErrUnavailable

	errForgotten  = errors.New("it ended longer ago than the nodes keep outcomes")
	errCommitted  = errors.New("the transaction has committed")
	errJoined     = errors.New("only the process that began a transaction can commit it")
	errPanicked   = errors.New("a resource panicked")
	errRolledBack = errors.New("rolled back by the application")
	errRecovered  = errors.New("the nodes took it over, having lost touch with a party to it or seen the deadline pass")
)

// An Error reports a transaction that is not known to have committed. [errors.Is]
// and [errors.As] see through it to the cause.
type Error struct {
	ID    string // empty if the transaction never began
	Cause error
	kind  error // ErrAborted or ErrUnknown
}

// Error names the outcome, the transaction and the cause.
func (e *Error) Error() string {
	if e.ID == "" {
		return e.kind.Error() + ": " + e.Cause.Error()
	}
	return e.kind.Error() + " (" + e.ID + "): " + e.Cause.Error()
}

// Is matches the outcome, or the cause. There is no Unwrap, because the cause may
// be another transaction's Error, whose outcome must not pass for this one's.
func (e *Error) Is(target error) bool {
	if target == ErrAborted || target == ErrUnknown {
		return target == e.kind
	}
	return errors.Is(e.Cause, target)
}

// As looks in the cause.
func (e *Error) As(target any) bool { return errors.As(e.Cause, target) }
