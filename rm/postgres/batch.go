package postgres

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// RunBatch runs statements that are all of the branch's work. If mayPrepare is set and they
// look like writes, PREPARE follows them without a wait, and prepared says that it succeeded.
//
// The counts of rows are therefore checked when the branch is prepared already. That is safe,
// because a prepared branch that has not voted can still be rolled back.
func (b *branch) RunBatch(ctx context.Context, batch []sqlconn.Statement, mayPrepare bool) (prepared bool, err error) {
	if s, ok := b.session.(*dbSession); ok && slices.ContainsFunc(batch, func(s sqlconn.Statement) bool { return !b.execsWithPgx(s.Args) }) {
		return false, s.loan.For(&b.guard).RunInTurn(ctx, batch)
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
	err = b.guard.Call(func() error { return b.runBatch(ctx, batch, mayPrepare && b.guard.Wrote.Load()) })
	if err != nil {
		b.guard.Failure = err
		return false, markConflict(err)
	}
	return b.guard.Phase == sqlconn.Prepared, nil
}

func (b *branch) runBatch(ctx context.Context, batch []sqlconn.Statement, prepare bool) error {
	needsOpenTx := func(s sqlconn.Statement) bool { return !b.opensWith(s.SQL, s.Args) }
	if slices.ContainsFunc(batch, needsOpenTx) {
		if err := b.ensureOpen(ctx); err != nil {
			return err
		}
	}
	// A pgx batch takes neither options nor several statements in one text.
	needsOwnTrip := func(s sqlconn.Statement) bool {
		return !sqlscript.IsOneQuery(s.SQL) || slices.ContainsFunc(s.Args, isQueryOption)
	}
	if slices.ContainsFunc(batch, needsOwnTrip) {
		return b.runInTurn(ctx, batch)
	}
	err := b.fly(ctx, batch, prepare)
	// A refused opening shows that nothing after it ran. A lost connection does not: the branch
	// may yet become prepared, and a second one must never be given its name.
	if !b.opened && (!prepare || sqlState(err) != "") {
		b.guard.Phase = sqlconn.Working
		if err = b.reopen(ctx, err); err == nil {
			err = b.fly(ctx, batch, prepare)
		}
	}
	return err
}

func (b *branch) runInTurn(ctx context.Context, batch []sqlconn.Statement) error {
	for _, s := range batch {
		tag, err := b.execWithPgx(ctx, s.SQL, s.Args)
		if err := s.Check(tag.RowsAffected(), err); err != nil {
			return err
		}
		if err := (rules{b}).CheckInTransaction(); err != nil {
			return err
		}
	}
	return nil
}

// fly sends the opening if it is needed, the statements and, if asked, the PREPARE, and only
// then reads the answers.
func (b *branch) fly(ctx context.Context, batch []sqlconn.Statement, prepare bool) error {
	conn, queued := b.session.pgx(), new(pgx.Batch)
	if !b.opened {
		b.role = b.profile.role // the PREPARE must name it before the server has told it
		queued = b.opening(b.role)
	}
	for _, s := range batch {
		queued.Queue(s.SQL, s.Args...)
	}
	if !prepare {
		return b.readBatch(conn.SendBatch(ctx, queued), batch)
	}
	// The PREPARE is no part of the pgx batch, which would cache its text and hide its warnings.
	// It fails by itself unless the branch's transaction is open and whole.
	c := conn.PgConn()
	sql := b.pgxPrepareQuery(c)
	b.guard.Phase = sqlconn.Preparing
	results := conn.SendBatch(ctx, queued)
	awaitReply := askBehind(ctx, c, sql)
	failure := b.readBatch(results, batch)
	err := b.notePrepared(c, awaitReply())
	if err != nil {
		return cmp.Or(failure, b.explainRefusal(err))
	}
	b.guard.Phase = sqlconn.Prepared
	return failure
}

// readBatch reads and closes the results of fly's pgx batch, and returns the first failure.
func (b *branch) readBatch(results pgx.BatchResults, batch []sqlconn.Statement) (err error) {
	defer func() { err = cmp.Or(err, results.Close()) }()
	if !b.opened {
		if err := b.readOpening(results); err != nil {
			return err
		}
	}
	for _, s := range batch {
		tag, err := results.Exec()
		if err := s.Check(tag.RowsAffected(), err); err != nil {
			return err
		}
		b.profile.remember(s.SQL)
	}
	return nil
}

// askBehind sends a query while pgx has yet to read the answer to an earlier request. The
// caller reads that answer, and then calls awaitReply.
func askBehind(ctx context.Context, c *pgconn.PgConn, sql string) (awaitReply func() reply) {
	message, err := (&pgproto3.Query{String: sql}).Encode(nil)
	if err != nil {
		return func() reply { return reply{err: err} }
	}
	// The write must not keep the caller from reading, or both sides could wait for room.
	written := make(chan error, 1)
	go func() {
		_, err := c.Conn().Write(message)
		written <- err
	}()
	return func() reply {
		stop := context.AfterFunc(ctx, func() { _ = c.Conn().SetDeadline(time.Now()) })
		var answer reply
		err := <-written
		if err == nil {
			answer, err = receive(c)
		}
		if interrupted := !stop(); interrupted || err != nil {
			abandon(c)
		}
		if err != nil {
			return reply{err: cmp.Or(ctx.Err(), err)}
		}
		return answer
	}
}
