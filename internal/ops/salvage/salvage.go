// Package salvage is what `pcnode salvage` does after the loss of a majority. It gathers the evidence
// from the surviving nodes and the databases, has internal/core/salvage judge it, and on request
// finishes the branches whose outcome is proved. It never changes a node, so it can be run again.
package salvage

import (
	"context"
	"errors"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Options say what a run may do.
type Options struct {
	// Apply has the branches finished whose outcome is proved.
	Apply bool
	// Finished is called, one call at a time, for each branch that the run has tried to finish. With
	// an error the branch may have been finished all the same.
	Finished func(t Transaction, b Branch, err error)
}

// Run salvages the cluster of f, which holds the admin key. It fails with a MajorityError, before it
// has connected to any database, while a majority of the members answers.
func Run(ctx context.Context, f *config.File, opts Options) (Report, error) {
	c, err := findSurvivors(ctx, f)
	if err != nil {
		return Report{}, err
	}
	databases := openDatabases(f.Resources)
	defer databases.close()

	// The first listing shows which transactions to ask the survivors about. The one that counts
	// comes after their answers, so that it is later than the prepare of any branch that they name.
	databases.each(func(db *database) { db.list(ctx, c) })
	listed := salvage.Evidence{Databases: databases.evidence()}.Transactions()
	evidence := salvage.Evidence{Survivors: c.hear(ctx, listed)}
	databases.each(func(db *database) { db.examine(ctx, c, evidence.Serials(db.Resource)) })
	evidence.Databases = databases.evidence()
	if err := context.Cause(ctx); err != nil {
		return Report{}, err
	}

	report := newReport(c, databases, salvage.Judge(evidence))
	if opts.Apply {
		report.Applied = true
		report.apply(ctx, databases, opts.Finished)
	}
	return report, nil
}

// apply carries out the orders. The databases go on in parallel, so that one which hangs delays no other.
func (r *Report) apply(ctx context.Context, databases databases, finished func(Transaction, Branch, error)) {
	var mu sync.Mutex // guards the report's branches
	databases.each(func(db *database) {
		for _, t := range r.Transactions {
			for i := range t.Branches {
				b := &t.Branches[i]
				if b.Resource != db.Resource || b.order == wire.Undecided {
					continue
				}
				if err := context.Cause(ctx); err != nil {
					return
				}
				err := db.finish(ctx, b.xid, b.order)
				mu.Lock()
				b.ended(err)
				if !errors.Is(err, rm.ErrNotPrepared) {
					finished(t, *b, err)
				}
				mu.Unlock()
			}
		}
	})
}

func (db *database) finish(ctx context.Context, xid wire.XID, outcome wire.Outcome) error {
	ctx, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	return db.opened.Finish(ctx, xid, outcome)
}

// ended takes the result of the branch's order.
func (b *Branch) ended(err error) {
	switch {
	case errors.Is(err, rm.ErrNotPrepared):
		// A survivor or an application may have got there first. The next run looks at how it ended.
		b.State = salvage.Unknown
		b.Error = "it is no longer prepared, so somebody else has finished it"
	case err != nil:
		b.Error = errorText(err)
	case b.order == wire.Committed:
		b.State, b.Finished = salvage.Committed, true
	default:
		b.State, b.Finished = salvage.RolledBack, true
	}
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return textutil.Printable(err.Error())
}
