package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqldriver"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A DB is a database that an application reaches through database/sql. It is an
// [rm.Source], and safe for concurrent use.
type DB struct {
	name   string
	db     *sql.DB
	wal    *walAccess
	driver *sqldriver.Database
}

// FromDB returns the resource that the nodes know by name. Each transaction that
// uses it holds one of db's connections until it ends. Any PostgreSQL driver will
// do; with one other than pgx's, beginning and preparing a branch each take one
// more query, and docs/databases.md lists what is weaker with standbys or a pooler.
func FromDB(name string, db *sql.DB) *DB {
	d := &DB{name: name, db: db, wal: new(walAccess)}
	d.driver = d.newDriver()
	return d
}

// Name returns the name that the nodes know the resource by.
func (d *DB) Name() string { return d.name }

// Begin implements [rm.Source]. Applications call Exec or Conn instead.
func (d *DB) Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	return begin(ctx, d, xid, timeout)
}

// Exec runs a statement as part of tx.
func (d *DB) Exec(ctx context.Context, tx rm.Tx, query string, args ...any) (sql.Result, error) {
	c, err := d.Conn(ctx, tx)
	if err != nil {
		return nil, err
	}
	return c.ExecContext(ctx, query, args...)
}

// Conn returns the connection of tx's branch on this database, and begins the
// branch on first use.
func (d *DB) Conn(ctx context.Context, tx rm.Tx) (*DBConn, error) {
	b, err := enlist(ctx, tx, d)
	if err != nil {
		return nil, err
	}
	return &DBConn{branch: b, conn: b.session.(*dbSession).loan.For(&b.guard)}, nil
}

func (d *DB) borrow(ctx context.Context) (session, error) {
	conn, err := d.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	return &dbSession{db: d.db, conn: conn, loan: sqlconn.NewLoan(conn)}, nil
}

func (d *DB) idleConns() int { return d.db.Stats().Idle }

func (d *DB) exhausted() bool { return d.db.Stats().WaitCount > 0 }

func (d *DB) walAccess() *walAccess { return d.wal }

// A dbSession is a session on a database/sql pool.
type dbSession struct {
	db   *sql.DB
	conn *sql.Conn
	loan *sqlconn.Loan
}

// exec relies on drivers sending a statement with no arguments as a simple query, uncached.
func (s *dbSession) exec(ctx context.Context, sql string) error {
	_, err := s.conn.ExecContext(ctx, sql)
	return err
}

func (s *dbSession) queryText(ctx context.Context, sql string) (text string, err error) {
	err = s.conn.QueryRowContext(ctx, sql).Scan(&text)
	return text, err
}

func (s *dbSession) inspect(f func(*pgconn.PgConn)) bool {
	c := s.pgx()
	if c != nil {
		f(c.PgConn())
	}
	return c != nil
}

// pgx lets the connection out of Raw. That is safe because the session has it to itself, and
// the branch's guard keeps database/sql from using it meanwhile.
func (s *dbSession) pgx() (conn *pgx.Conn) {
	_ = s.conn.Raw(func(driverConn any) error {
		if c, ok := driverConn.(interface{ Conn() *pgx.Conn }); ok {
			conn = c.Conn()
		}
		return nil
	})
	return conn
}

func (s *dbSession) renew(ctx context.Context) (err error) {
	s.conn, err = s.loan.Renew(ctx, s.db)
	return err
}

func (s *dbSession) release() { s.loan.Release() }
func (s *dbSession) discard() { s.loan.Discard() }

// A DBConn runs statements in one branch, with the methods of a [sql.Conn] that
// code generators such as sqlc expect. What [Conn] says of failed statements and
// of the end of the transaction holds for it too.
type DBConn struct {
	branch *branch
	conn   *sqlconn.Conn
}

// ExecContext is [sql.Conn.ExecContext].
func (c *DBConn) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	if !c.branch.execsWithPgx(args) {
		return c.conn.ExecContext(ctx, query, args...)
	}
	tag, err := c.branch.exec(ctx, query, args)
	if err != nil {
		return nil, err
	}
	return driver.RowsAffected(tag.RowsAffected()), nil
}

// QueryContext is [sql.Conn.QueryContext]. If another statement runs while the rows
// are open, up to 16 MiB of them move into memory, and more abort the transaction.
func (c *DBConn) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return c.conn.QueryContext(ctx, query, args...)
}

// QueryRowContext is [sql.Conn.QueryRowContext].
func (c *DBConn) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return c.conn.QueryRowContext(ctx, query, args...)
}

// PrepareContext is [sql.Conn.PrepareContext]. The statement ends with the branch.
// A call on it whose context has already ended never reaches the branch, and so
// does not abort the transaction by itself.
func (c *DBConn) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	return c.conn.PrepareContext(ctx, query)
}

// execsWithPgx reports whether a statement may go below database/sql, so that BEGIN can go
// with it. That layer passes pgx all arguments as they are, except the named ones.
func (b *branch) execsWithPgx(args []any) bool {
	named := func(arg any) bool {
		_, is := arg.(sql.NamedArg)
		return is
	}
	return b.pgConn.Load() != nil && !slices.ContainsFunc(args, named)
}
