package resource

import (
	"context"
	"errors"

	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An Examination is how a resource looks from one machine. Nodes of different releases
// exchange it as JSON under these field names.
type Examination struct {
	Store   wire.StoreID // the database identity, or zero if it cannot be listed
	Faults  []setup.Fault
	Account setup.Account // zero if its kind has none
	Term    uint64        // as in rm.History
	Advice  setup.Advice
}

// Examine lists a resource, and checks what its kind can check.
func Examine(ctx context.Context, r rm.Resource) (e Examination) {
	l, err := r.List(ctx)
	if err != nil {
		e.Faults = faults(err, "it cannot be listed: ",
			"unless that says otherwise, see that the server runs and can be reached from there, and that the URL's host, database, user and password are right")
		// If only its standbys are at fault, the rest can still be checked.
		p, ok := r.(listing.Peeker)
		if _, named := errors.AsType[setup.Fault](err); !ok || !named {
			return e
		}
		if l, err = p.Peek(ctx); err != nil {
			return e
		}
	}
	e.Store = l.Store
	e.Term = l.History.Term
	if c, ok := r.(Checker); ok {
		err = c.Check(ctx)
	}
	if a, ok := r.(AccountReporter); ok {
		var unknown error
		e.Account, unknown = a.Account(ctx)
		err = errors.Join(err, unknown)
	}
	if a, ok := r.(setup.Adviser); ok {
		var unknown error
		e.Advice, unknown = a.Advise(ctx)
		e.Advice.Warnings = append(e.Advice.Warnings, faults(unknown, "its standbys and its pooler could not be checked: ",
			"let the user read what the error names, or check again if the server was busy")...)
	}
	if v, ok := r.(LockViewer); ok {
		_, blind := v.Locks(ctx, nil)
		e.Advice.Warnings = append(e.Advice.Warnings, faults(blind, "its locks could not be read: ", "check again if the server was busy")...)
	}
	e.Faults = append(e.Faults, faults(err, "its check failed: ", "fix that on its server, or check again if the server was busy")...)
	return e
}

// faults takes joined errors apart. An error that holds no Fault becomes one, with the
// prefix before its text and the advice as its fix.
func faults(err error, prefix, advice string) (all []setup.Fault) {
	if _, named := errors.AsType[setup.Fault](err); !named && err != nil {
		return []setup.Fault{{What: prefix + err.Error(), Fix: advice}}
	}
	switch err := err.(type) { //nolint:errorlint // it walks the tree itself
	case setup.Fault:
		all = append(all, err)
	case interface{ Unwrap() error }:
		all = faults(err.Unwrap(), prefix, advice)
	case interface{ Unwrap() []error }:
		for _, part := range err.Unwrap() {
			all = append(all, faults(part, prefix, advice)...)
		}
	}
	return all
}
