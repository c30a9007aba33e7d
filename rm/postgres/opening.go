package postgres

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// With pgx, a branch's BEGIN travels with its first statement, as the start of a pgx batch.
// One Sync ends them all, so the server skips the statement if the opening fails, and it can
// never commit by itself.
//
// The opening sets what beginSQL does, but by a query with parameters, since pgx would cache
// each new text of a SET. That query takes a snapshot, so it goes only with a statement that
// would take one anyway.

// A connection remembers at most maxKnown statements, of at most maxKnownSize bytes each.
const (
	maxKnown     = 256
	maxKnownSize = 8 << 10
)

// remember notes a statement that has run. pgx prepares a new statement before the batch that
// holds it, and so before BEGIN. It could then wait for a table's lock with no timeout and no
// name. So BEGIN goes only with a statement that the connection has run before.
func (p *profile) remember(sql string) {
	if _, known := p.known[sql]; known || p.pooled || len(sql) > maxKnownSize || !sqlscript.IsOneQuery(sql) {
		return
	}
	if p.known == nil || len(p.known) == maxKnown {
		p.known = make(map[string]struct{})
	}
	p.known[sql] = struct{}{}
}

// opensWith reports whether the transaction has yet to open, and can do so with the statement.
func (b *branch) opensWith(sql string, args []any) bool {
	_, known := b.profile.known[sql]
	return !b.opened && known && !b.profile.opensAlone && !slices.ContainsFunc(args, isQueryOption)
}

// isQueryOption reports whether an argument is one of pgx's options, which its batches lack.
func isQueryOption(arg any) bool {
	switch arg.(type) {
	case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
		return true
	default:
		return false
	}
}

// tracesQueriesOnly reports whether the application's tracer would miss a statement in a batch.
func tracesQueriesOnly(c *pgx.Conn) bool {
	tracer := c.Config().Tracer
	_, batches := tracer.(pgx.BatchTracer)
	return tracer != nil && !batches
}

// openingQuery follows BEGIN, and yields the connection's role. If role is not empty, it fails
// unless the connection has that one.
func (b *branch) openingQuery(role string) (string, []any) {
	sql := append(make([]byte, 0, 512), "SELECT pg_catalog.current_setting('role'), pg_catalog.concat("+
		"(CASE WHEN $1::text IN ('', pg_catalog.current_setting('role')) THEN '0' ELSE 'the role has changed' END)::int, "+
		"pg_catalog.set_config('"+marker+"', '"+sdkMarkerValue+"', true), pg_catalog.set_config('application_name', $2, true)"...)
	args := append(make([]any, 0, 2+len(timeouts)), role, sessionName(b.xid.Tx, applicationName(b.session.pgx().PgConn())))
	for name, ms := range b.profile.limits(time.Until(b.guard.Deadline())) {
		args = append(args, strconv.FormatInt(ms, 10))
		sql = append(sql, ", pg_catalog.set_config('"+name+"', $"+strconv.Itoa(len(args))+", true)"...)
	}
	return string(append(sql, ')')), args
}

// openingFailed returns err, and notes if the same would happen again on this connection.
func (b *branch) openingFailed(err error) error {
	if code := sqlState(err); code == insufficientPrivilege || code == invalidText {
		b.profile.opensAlone = true // its role may not use set_config, or changes between uses
	}
	return err
}

// reopen opens the transaction by itself, after an opening has failed with cause. The
// application's statement is then sent by itself too, and so meets its own error if it has one.
func (b *branch) reopen(ctx context.Context, cause error) error {
	if ctx.Err() != nil || b.guard.Interruption() != nil {
		return cause
	}
	if !b.isIdle() {
		_ = b.session.exec(ctx, "ROLLBACK") // if the connection is lost, ensureOpen takes another
	}
	return b.ensureOpen(ctx)
}

// sendFirst sends the statement with the opening, and returns its unread result. If that
// cannot be done it returns nil, having seen to it that the transaction is open.
func (b *branch) sendFirst(ctx context.Context, sql string, args []any) (pgx.BatchResults, error) {
	if !b.opensWith(sql, args) {
		return nil, b.ensureOpen(ctx)
	}
	opening, openingArgs := b.openingQuery("")
	batch := &pgx.Batch{QueuedQueries: make([]*pgx.QueuedQuery, 0, 3)}
	batch.Queue("BEGIN")
	batch.Queue(opening, openingArgs...)
	batch.Queue(sql, args...)
	results := b.session.pgx().SendBatch(ctx, batch)
	_, err := results.Exec()
	if err == nil {
		err = results.QueryRow().Scan(&b.role, nil)
	}
	if err != nil {
		_ = results.Close() // it repeats err
		return nil, b.reopen(ctx, b.openingFailed(err))
	}
	b.opened = true
	return results, nil
}

// exec is [pgx.Conn.Exec] for the application.
func (b *branch) exec(ctx context.Context, sql string, args []any) (tag pgconn.CommandTag, err error) {
	b.guard.Vet(sql)
	err = b.guard.Use(func() (err error) {
		tag, err = b.execWithPgx(ctx, sql, args)
		return err
	})
	return tag, err
}

func (b *branch) execWithPgx(ctx context.Context, sql string, args []any) (tag pgconn.CommandTag, err error) {
	results, err := b.sendFirst(ctx, sql, args)
	switch {
	case err != nil:
		return tag, err
	case results == nil:
		tag, err = b.session.pgx().Exec(ctx, sql, args...)
	default:
		tag, err = results.Exec()
		err = cmp.Or(err, results.Close())
	}
	if err == nil {
		b.profile.remember(sql)
		b.guard.NoteWrite(sql, tag.RowsAffected() > 0)
	}
	return tag, err
}

// queryWithPgx is [pgx.Conn.Query] inside the branch's transaction. The rows may be nil after an error.
func (b *branch) queryWithPgx(ctx context.Context, sql string, args []any) (pgx.Rows, error) {
	results, err := b.sendFirst(ctx, sql, args)
	if err != nil {
		return nil, err
	}
	if results == nil {
		rows, err := b.session.pgx().Query(ctx, sql, args...)
		if err == nil {
			b.profile.remember(sql)
		}
		return rows, err
	}
	rows, err := results.Query()
	if err != nil {
		_ = results.Close() // it repeats err
		return nil, err
	}
	return &firstRows{Rows: rows, results: results}, nil
}

// firstRows are those of a query that went with the opening. Closing them ends their batch.
type firstRows struct {
	pgx.Rows
	results pgx.BatchResults
	err     error // of the batch
}

func (r *firstRows) Close() {
	r.Rows.Close()
	r.err = r.results.Close()
}

func (r *firstRows) Err() error { return cmp.Or(r.Rows.Err(), r.err) }
