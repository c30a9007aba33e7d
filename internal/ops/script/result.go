package script

import (
	"errors"
	"fmt"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
)

// An Outcome is how a transaction ended, as far as its caller knows.
type Outcome string

// The outcomes.
const (
	Committed Outcome = "committed"
	Aborted   Outcome = "aborted"
	Unknown   Outcome = "unknown" // it may have committed
)

// A Result says how a Batch's transaction ended. It is the JSON of `pcnode exec`.
type Result struct {
	ID      string  `json:"id,omitempty"` // empty if no transaction began
	Outcome Outcome `json:"outcome"`
	Reason  string  `json:"reason,omitempty"`
	// PartialRollback names the resources that may keep writes of an aborted transaction.
	PartialRollback []string `json:"partial_rollback,omitempty"`
	// Statements are those that succeeded. Their work is undone unless the transaction committed.
	Statements []Statement `json:"statements,omitempty"`
	// Failure is set if a statement or a server gave the reason.
	Failure *Failure `json:"failure,omitempty"`
	// Err is the error behind Reason. It is nil only if the transaction committed.
	Err error `json:"-"`
}

// A Statement is one that has succeeded.
type Statement struct {
	Resource string `json:"resource"`
	Source   string `json:"source"`
	resource.Count
}

// A Failure is the error of a statement, or of what a database had deferred to the commit.
type Failure struct {
	Source string `json:"source,omitempty"` // empty if no one statement failed
	*resource.StatementError
}

func (f *Failure) Error() string { return fmt.Sprintf("%s, line %d: %v", f.Source, f.Line, f.Err) }

// classify turns what the SDK returned into a Result. It says Aborted only where that
// is certain, because a caller who is told so may run the scripts again.
func classify(id string, err error) Result {
	if err == nil {
		return Result{ID: id, Outcome: Committed}
	}
	result := Result{ID: id, Outcome: Unknown, Reason: err.Error(), Err: err}
	// The SDK's own text would repeat the outcome and the id.
	if failure, ok := errors.AsType[*client.Error](err); ok && failure.Cause != nil {
		result.Reason = failure.Cause.Error()
	}
	neverBegan := id == ""
	knownAborted := errors.Is(err, client.ErrAborted) && !errors.Is(err, client.ErrUnknown)
	if neverBegan || knownAborted {
		result.Outcome = Aborted
		if partial, ok := errors.AsType[*branchset.PartialRollback](err); ok {
			result.Reason += "; " + partial.Error()
			result.PartialRollback = partial.Resources
		}
	}
	return result
}
