package postgres

import (
	"cmp"
	"context"
	"slices"
	"strings"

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
	err = b.guard.Call(func() error {
		_, err := b.runAtOnce(ctx, batch, mayPrepare && b.guard.Wrote.Load())
		return err
	})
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
	return !sqlscript.IsOneQuery(s.SQL) || mayBeName(s.SQL) || slices.ContainsFunc(s.Args, needsPgx)
}

// mayBeName reports whether a text may be no SQL, but the name under which the application has had
// pgx prepare a statement, such as "insert-order". Only pgx knows those names.
func mayBeName(sql string) bool { return !strings.ContainsAny(sql, "$=*,'(") }

func (b *branch) runInTurn(ctx context.Context, batch []sqlconn.Statement) error {
	for _, s := range batch {
		tag, err := b.exec(ctx, s.SQL, s.Args)
		if err := s.Check(tag.RowsAffected(), err); err != nil {
			return err
		}
	}
	return nil
}

// runAtOnce runs a branch's first statements, and returns their tags.
func (b *branch) runAtOnce(ctx context.Context, batch []sqlconn.Statement, prepare bool) ([]pgconn.CommandTag, error) {
	// Describing a statement may wait for a table's lock, so it is done inside the transaction.
	cache := b.statementCache()
	isNew := func(s sqlconn.Statement) bool { return len(s.Args) > 0 && cache.bySQL[s.SQL] == nil }
	if b.profile.opensAlone || slices.ContainsFunc(batch, isNew) {
		if err := b.ensureOpen(ctx); err != nil {
			return nil, err
		}
	}
	tags, err := b.fly(ctx, batch, prepare)
	if sqlState(err) == unknownStatement {
		// The application has dropped the session's statements. The flight was all of the
		// transaction, and the server has skipped its PREPARE, so it can start over.
		b.opened, b.guard.Phase = false, sqlconn.Working
	}
	// After a lost connection the branch may yet become prepared, and a second one must never be
	// given its name. Without a PREPARE, nothing that was sent can last.
	if err != nil && !b.opened && b.guard.Phase == sqlconn.Working {
		if err = b.reopen(ctx, err); err == nil {
			tags, err = b.fly(ctx, batch, prepare)
		}
	}
	return tags, err
}

// fly sends the opening if it is needed, the statements and, if asked, the PREPARE.
func (b *branch) fly(ctx context.Context, batch []sqlconn.Statement, prepare bool) ([]pgconn.CommandTag, error) {
	f := b.newFlight()
	if err := b.addOpening(ctx, f, prepare); err != nil {
		return nil, b.openingFailed(err)
	}
	first := f.count
	for _, s := range batch {
		if err := f.add(ctx, s.SQL, s.Args...); err != nil {
			return nil, s.Check(0, err)
		}
	}
	end := f.count
	if prepare {
		f.addOwn(b.pgxPrepareStatements(f.conn.PgConn())...)
		b.guard.Phase = sqlconn.Preparing
	}
	traced := f.trace(ctx, batch)
	answer := f.send(ctx, func(statement int) bool { return statement < first || statement >= end })
	tags := answer.tags[min(first, len(answer.tags)):]
	traced(tags, answer.err)

	if len(answer.tags) < first {
		if sqlState(answer.err) != "" {
			b.guard.Phase = sqlconn.Working // the server has skipped all the rest
		}
		return nil, b.openingFailed(answer.err)
	}
	if !b.opened {
		b.opened, b.role, answer.rows = true, answer.rows[0][0], answer.rows[1:]
	}
	refusal := answer.err
	if prepare {
		if refusal = b.notePrepared(f.conn.PgConn(), answer); refusal != nil {
			refusal = b.explainRefusal(refusal)
		} else {
			b.guard.Phase = sqlconn.Prepared
		}
	}
	return tags, cmp.Or(checkBatch(batch, tags, answer.err), refusal)
}

// addOpening adds BEGIN, unless the transaction is open. A PREPARE in the same flight must name
// the connection's role before the server can tell it, so the opening then checks the guess.
func (b *branch) addOpening(ctx context.Context, f *flight, prepare bool) error {
	if b.opened {
		return nil
	}
	b.role = ""
	if prepare {
		b.role = b.profile.role
	}
	sql, args := b.openingQuery(b.role)
	f.addOwn("BEGIN")
	return f.add(ctx, sql, args...)
}

// checkBatch takes the tags of the statements that succeeded, and the error that stopped the rest.
func checkBatch(batch []sqlconn.Statement, tags []pgconn.CommandTag, stopped error) error {
	for i, s := range batch {
		if i == len(tags) {
			return s.Check(0, cmp.Or(stopped, errNoAnswer))
		}
		if err := s.Check(tags[i].RowsAffected(), nil); err != nil {
			return err
		}
	}
	return nil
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
