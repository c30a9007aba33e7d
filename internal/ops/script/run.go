package script

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// A run is a Batch's transaction while it is at work.
type run struct {
	*Batch
	id         string
	branches   []*branch
	statements []Statement
}

// A branch is the session on which all of one resource's scripts run.
type branch struct {
	resource.Session
	resource string
	restore  func(context.Context) error // nil if the settings have not been saved
	outlive  bool                        // the last script's settings must be undone too
}

func (r *run) work(ctx context.Context, tx *client.Tx) error {
	r.id = tx.ID()
	for _, s := range r.scripts {
		b, err := r.branch(ctx, tx, s.resource)
		if err != nil {
			return err
		}
		if err := r.runScript(ctx, b, s); err != nil {
			return err
		}
	}
	for _, b := range r.branches {
		if !b.outlive {
			continue
		}
		// Deferred triggers still run with the last script's role and settings.
		if err := b.EndWork(ctx); err != nil {
			return err
		}
		if err := b.restore(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) branch(ctx context.Context, tx *client.Tx, name string) (*branch, error) {
	if i := slices.IndexFunc(r.branches, func(b *branch) bool { return b.resource == name }); i >= 0 {
		return r.branches[i], nil
	}
	session, err := r.databases[name].Begin(ctx, tx, r.expectRows != nil)
	if err != nil {
		return nil, err
	}
	b := &branch{Session: session, resource: name}
	r.branches = append(r.branches, b)
	return b, nil
}

// runScript leaves the session's settings as it found them, if another script is to follow.
func (r *run) runScript(ctx context.Context, b *branch, s parsedScript) (err error) {
	b.outlive = s.last && b.SettingsOutlive(s.Script)
	if b.restore == nil && (!s.last || b.outlive) {
		if b.restore, err = b.SaveSettings(ctx); err != nil {
			return err
		}
	}
	err = b.Run(ctx, s.Script, func(count resource.Count) error {
		r.statements = append(r.statements, Statement{s.resource, s.source, count})
		return r.check(s.resource, count)
	})
	if failed, ok := errors.AsType[*resource.StatementError](err); ok {
		return &Failure{s.source, failed}
	}
	if err != nil || s.last {
		return err
	}
	return b.restore(ctx)
}

func (r *run) check(name string, count resource.Count) error {
	if r.expectRows == nil || !sqlscript.ChangesRows(count.Command) || *count.Rows == *r.expectRows {
		return nil
	}
	return &resource.StatementError{Line: count.Line,
		Err: fmt.Errorf("resource %s: %s affected %d rows, and --expect-rows is %d", name, count.Command, *count.Rows, *r.expectRows)}
}

// result takes the error with which the transaction ended, if any.
func (r *run) result(err error) Result {
	result := classify(r.id, err)
	result.Statements = r.statements
	if failure, ok := errors.AsType[*Failure](err); ok {
		result.Failure = failure
	} else if explained := resource.Explain(err); explained.Code != "" {
		result.Failure = &Failure{StatementError: explained}
	}
	for _, b := range r.branches {
		if kept := b.Leftovers(); result.Outcome == Aborted && kept != nil {
			result.Reason += fmt.Sprintf("; in resource %s, only an owner can roll back setval, so it may have changed %s", b.resource, strings.Join(kept, ", "))
			result.PartialRollback = append(result.PartialRollback, b.resource)
		}
	}
	return result
}
