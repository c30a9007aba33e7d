package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Pool is a database that an application reaches through pgx. It is an
// [rm.Source], and safe for concurrent use.
type Pool struct {
	name string
	pool *pgxpool.Pool
	wal  *walAccess
}

// FromPool returns the resource that the nodes know by name. Each transaction
// that uses it holds one of the pool's connections until it ends.
func FromPool(name string, pool *pgxpool.Pool) *Pool {
	return &Pool{name: name, pool: pool, wal: new(walAccess)}
}

// Name returns the name that the nodes know the resource by.
func (p *Pool) Name() string { return p.name }

// Begin implements [rm.Source]. Applications call Exec or Conn instead.
func (p *Pool) Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	return begin(ctx, p, xid, timeout)
}

// Exec runs a statement as part of tx.
func (p *Pool) Exec(ctx context.Context, tx rm.Tx, sql string, args ...any) (pgconn.CommandTag, error) {
	c, err := p.Conn(ctx, tx)
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	return c.Exec(ctx, sql, args...)
}

// Conn returns the connection of tx's branch on this database, and begins the
// branch on first use.
func (p *Pool) Conn(ctx context.Context, tx rm.Tx) (*Conn, error) {
	b, err := enlist(ctx, tx, p)
	if err != nil {
		return nil, err
	}
	return &Conn{branch: b, session: b.session.(*poolSession)}, nil
}

func (p *Pool) borrow(ctx context.Context) (session, error) {
	lease, err := p.pool.Acquire(ctx)
	if err != nil {
		return nil, withoutFalseAttempts(err)
	}
	return &poolSession{pool: p.pool, lease: lease, conn: lease.Conn()}, nil
}

func (p *Pool) idleConns() int { return int(p.pool.Stat().IdleConns()) }

// exhausted is false while the pool is still connecting, which goes on after a borrower has given up.
func (p *Pool) exhausted() bool { return p.pool.Stat().ConstructingConns() == 0 }

func (p *Pool) walAccess() *walAccess { return p.wal }

// A poolSession is a session on a pgx pool. It bypasses pgx's statement cache, which would
// fill up with statements that name a branch and are never run again.
type poolSession struct {
	pool  *pgxpool.Pool
	lease *pgxpool.Conn
	conn  *pgx.Conn // nil if renew has failed
}

func (s *poolSession) exec(ctx context.Context, sql string) error {
	if s.conn == nil {
		return errNoConn
	}
	return s.conn.PgConn().Exec(ctx, sql).Close()
}

func (s *poolSession) queryText(ctx context.Context, sql string) (string, error) {
	if s.conn == nil {
		return "", errNoConn
	}
	return askText(ctx, s.conn.PgConn(), sql)
}

func (s *poolSession) inspect(f func(*pgconn.PgConn)) bool {
	if s.conn != nil {
		f(s.conn.PgConn())
	}
	return s.conn != nil
}

func (s *poolSession) pgx() *pgx.Conn { return s.conn }

func (s *poolSession) renew(ctx context.Context) error {
	s.discard()
	s.conn = nil
	lease, err := s.pool.Acquire(ctx)
	if err == nil {
		s.lease, s.conn = lease, lease.Conn()
	}
	return withoutFalseAttempts(err)
}

func (s *poolSession) release() { s.lease.Release() }

// discard only releases, since the pool itself closes a connection that is broken, busy or
// in a transaction.
func (s *poolSession) discard() { s.lease.Release() }

// A Conn runs statements in one branch, with the methods of a [pgx.Conn] that
// code generators such as sqlc expect. Once the transaction has begun to commit
// or has ended, they return errors.
//
// A statement that fails aborts the transaction, even if its error is ignored,
// unless the server rejected it and the application rolls back to a savepoint.
type Conn struct {
	branch  *branch
	session *poolSession
}

// Exec is [pgx.Conn.Exec].
func (c *Conn) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return c.branch.exec(ctx, sql, args)
}

// Query is [pgx.Conn.Query]. The rows must be closed before the next statement,
// and their Conn method returns nil.
func (c *Conn) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	c.branch.guard.Vet(sql)
	c.branch.guard.NoteWrite(sql, true)
	r := &rows{}
	var err error
	r.result, err = c.branch.guard.Query(ctx, sql, func(ctx context.Context) (func() error, error) {
		inner, err := c.branch.queryWithPgx(ctx, sql, args)
		if inner != nil {
			r.wrap(inner)
		}
		return r.finish, err
	})
	return r, err
}

// QueryRow is [pgx.Conn.QueryRow].
func (c *Conn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	r, _ := c.Query(ctx, sql, args...) // the rows hold the error too
	return row{r}
}

// SendBatch is [pgx.Conn.SendBatch].
func (c *Conn) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	var rollback string // the guard need see no other statement of the batch again
	for _, q := range b.QueuedQueries {
		if sqlscript.MayRollBack(q.SQL) {
			rollback = q.SQL
		}
		c.branch.guard.Vet(q.SQL)
		c.branch.guard.NoteWrite(q.SQL, true)
	}
	r := &batchResults{}
	r.result, _ = c.branch.guard.Query(ctx, rollback, func(ctx context.Context) (func() error, error) {
		if err := c.branch.ensureOpen(ctx); err != nil {
			return nil, err
		}
		r.inner = c.session.conn.SendBatch(ctx, b)
		return r.inner.Close, nil
	})
	return r
}

// CopyFrom is [pgx.Conn.CopyFrom]. The source must not use c.
func (c *Conn) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, src pgx.CopyFromSource) (n int64, err error) {
	c.branch.guard.Wrote.Store(true)
	err = c.branch.guard.Run(ctx, "", func(ctx context.Context) (err error) {
		n, err = c.session.conn.CopyFrom(ctx, table, columns, src)
		return err
	})
	return n, err
}
