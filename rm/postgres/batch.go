package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// RunBatch runs statements that are all of the branch's work. If mayPrepare is set and they
// look like writes, PREPARE goes with them, and prepared says that it succeeded.
//
// The counts of rows are therefore checked when the branch is prepared already. That is safe,
// because a prepared branch that has not voted can still be rolled back.
func (b *branch) RunBatch(ctx context.Context, batch []sqlconn.Statement, mayPrepare bool) (prepared bool, err error) {
	needsDriver := func(s sqlconn.Statement) bool { return !b.execsWithPgx(s.Args) }
	if s, ok := b.session.(*dbSession); ok && slices.ContainsFunc(batch, needsDriver) {
		return false, s.loan.For(&b.guard).RunInTurn(ctx, batch)
	}
	if slices.ContainsFunc(batch, needsOwnTrip) {
		return false, b.runInTurn(ctx, batch)
	}
	for _, s := range batch {
		b.guard.Vet(s.SQL)
		b.guard.NoteWrite(s.SQL, true)
	}
	b.guard.Lock()
	defer b.guard.Unlock()
	if err := b.guard.ReadyToPrepare(ctx); err != nil {
		return false, err
	}
	b.guard.Used = true
	err = b.guard.Call(func() error { return b.runAtOnce(ctx, batch, mayPrepare && b.guard.Wrote.Load()) })
	if err != nil {
		b.guard.Failure = err
		return false, markConflict(err)
	}
	return b.guard.Phase == sqlconn.Prepared, nil
}

// needsOwnTrip reports whether a statement cannot be part of a flight.
func needsOwnTrip(s sqlconn.Statement) bool {
	needsPgx := func(arg any) bool {
		_, rewrites := arg.(pgx.QueryRewriter)
		return rewrites || isQueryOption(arg)
	}
	return !sqlscript.IsOneQuery(s.SQL) || slices.ContainsFunc(s.Args, needsPgx)
}

func (b *branch) runInTurn(ctx context.Context, batch []sqlconn.Statement) error {
	for _, s := range batch {
		tag, err := b.exec(ctx, s.SQL, s.Args)
		if err := s.Check(tag.RowsAffected(), err); err != nil {
			return err
		}
	}
	return nil
}

func (b *branch) runAtOnce(ctx context.Context, batch []sqlconn.Statement, prepare bool) error {
	// Describing a statement may wait for a table's lock, so it is done inside the transaction.
	cache := b.statementCache()
	isNew := func(s sqlconn.Statement) bool { return len(s.Args) > 0 && cache.bySQL[s.SQL] == nil }
	if b.profile.opensAlone || slices.ContainsFunc(batch, isNew) {
		if err := b.ensureOpen(ctx); err != nil {
			return err
		}
	}
	unsent, err := b.fly(ctx, batch, prepare)
	if err != nil && unsent && !b.opened {
		if err = b.reopen(ctx, err); err == nil {
			_, err = b.fly(ctx, batch, prepare)
		}
	}
	return err
}

// fly sends the opening if it is needed, the statements and, if asked, the PREPARE. unsent says
// that none of the statements can have run. A lost connection does not show that: the branch may
// yet become prepared, and a second one must never be given its name.
func (b *branch) fly(ctx context.Context, batch []sqlconn.Statement, prepare bool) (unsent bool, err error) {
	f := b.newFlight()
	if !b.opened {
		b.role = b.profile.role // the PREPARE must name it before the server can tell it
		sql, args := b.openingQuery(b.role)
		f.addOwn("BEGIN")
		if err := f.add(ctx, sql, args...); err != nil {
			return true, b.openingFailed(err)
		}
	}
	first := f.count
	for _, s := range batch {
		if err := f.add(ctx, s.SQL, s.Args...); err != nil {
			return true, s.Check(0, err)
		}
	}
	end := f.count
	if prepare {
		f.addOwn(b.pgxPrepareStatements(f.conn.PgConn())...)
		b.guard.Phase = sqlconn.Preparing
	}
	traced := f.trace(ctx, batch)
	answer := f.send(ctx, end)
	traced(answer.tags[min(first, len(answer.tags)):], answer.err)

	if len(answer.tags) < first && sqlState(answer.err) != "" {
		b.guard.Phase = sqlconn.Working
		return true, b.openingFailed(answer.err)
	}
	b.opened = true
	var refusal error
	if prepare {
		if refusal = b.notePrepared(f.conn.PgConn(), answer); refusal == nil {
			b.guard.Phase = sqlconn.Prepared
		}
	}
	for i, s := range batch {
		if first+i >= len(answer.tags) {
			return false, s.Check(0, answer.err)
		}
		if err := s.Check(answer.tags[first+i].RowsAffected(), nil); err != nil {
			return false, err
		}
	}
	if refusal != nil {
		return false, b.explainRefusal(refusal)
	}
	return false, answer.err
}

// trace shows the application's statements to its tracer, if it has one. The caller passes the
// result the tags of the statements that succeeded, and the error that stopped the rest.
func (f *flight) trace(ctx context.Context, batch []sqlconn.Statement) (end func([]pgconn.CommandTag, error)) {
	var started []context.Context
	for i := 0; i < len(batch) && f.cache.tracer != nil; i++ {
		started = append(started, f.cache.tracer.TraceQueryStart(ctx, f.conn, pgx.TraceQueryStartData{SQL: batch[i].SQL, Args: batch[i].Args}))
	}
	return func(tags []pgconn.CommandTag, err error) {
		for i, ctx := range started {
			result := pgx.TraceQueryEndData{Err: err}
			if i < len(tags) {
				result = pgx.TraceQueryEndData{CommandTag: tags[i]}
			}
			f.cache.tracer.TraceQueryEnd(ctx, f.conn, result)
		}
	}
}
