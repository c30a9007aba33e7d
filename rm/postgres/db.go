package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A DB is a database that an application reaches through database/sql. It is an
// [rm.Source], and safe for concurrent use.
type DB struct {
	name string
	db   *sql.DB
}

// FromDB returns the resource that the nodes know by name. Each transaction that
// uses it holds one of db's connections until it ends. Any PostgreSQL driver will
// do; with one other than pgx's, beginning a branch takes one more query.
func FromDB(name string, db *sql.DB) *DB { return &DB{name: name, db: db} }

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
	return &DBConn{branch: b, session: b.session.(*dbSession)}, nil
}

func (d *DB) borrow(ctx context.Context) (session, error) {
	conn, err := d.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	return &dbSession{conn: conn}, nil
}

func (d *DB) idleConns() int { return d.db.Stats().Idle }

type dbSession struct {
	conn  *sql.Conn
	stmts map[string]*sql.Stmt // the application's, by their text
	relay *sql.DB              // made on first use
}

// Drivers send a statement with no arguments as a simple query, uncached.
func (s *dbSession) exec(ctx context.Context, sql string) error {
	_, err := s.conn.ExecContext(ctx, sql)
	return err
}

func (s *dbSession) queryText(ctx context.Context, sql string) (text string, err error) {
	err = s.conn.QueryRowContext(ctx, sql).Scan(&text)
	return text, err
}

func (s *dbSession) inspect(f func(*pgconn.PgConn)) {
	_ = s.conn.Raw(func(driverConn any) error {
		if c, ok := driverConn.(interface{ Conn() *pgx.Conn }); ok {
			f(c.Conn().PgConn())
		}
		return nil
	})
}

func (s *dbSession) release() {
	for _, stmt := range s.stmts {
		if stmt.Close() != nil {
			s.discard()
			return
		}
	}
	s.closeRelay()
	_ = s.conn.Close()
}

// ErrBadConn is the only way to have database/sql close a connection.
func (s *dbSession) discard() {
	s.closeRelay()
	_ = s.conn.Raw(func(any) error { return driver.ErrBadConn })
}

func (s *dbSession) closeRelay() {
	if s.relay != nil {
		_ = s.relay.Close()
	}
}

// A DBConn runs statements in one branch, with the methods of a [sql.Conn] that
// code generators such as sqlc expect. What [Conn] says of failed statements and
// of the end of the transaction holds for it too.
type DBConn struct {
	branch  *branch
	session *dbSession
}

// ExecContext is [sql.Conn.ExecContext].
func (c *DBConn) ExecContext(ctx context.Context, query string, args ...any) (res sql.Result, err error) {
	c.branch.vet(query)
	err = c.branch.use(func() (err error) {
		res, err = c.session.conn.ExecContext(ctx, query, args...)
		return err
	})
	return res, err
}

// QueryContext is [sql.Conn.QueryContext], for a query with one result set. The
// rows must be closed before the next statement.
func (c *DBConn) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	db, done := c.relay()
	defer done()
	rows, err := db.QueryContext(ctx, query, args...)
	return rows, c.unsent(ctx, err)
}

// QueryRowContext is [sql.Conn.QueryRowContext].
func (c *DBConn) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	db, done := c.relay()
	defer done()
	row := db.QueryRowContext(ctx, query, args...)
	_ = c.unsent(ctx, row.Err())
	return row
}

// PrepareContext is [sql.Conn.PrepareContext]. The statement ends with the branch.
// A call on it whose context has already ended never reaches the branch, and so
// does not abort the transaction by itself.
func (c *DBConn) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	db, done := c.relay()
	defer done()
	return db.PrepareContext(ctx, query)
}

// unsent counts a query as failed although its context ended before the relay
// saw it.
func (c *DBConn) unsent(ctx context.Context, err error) error {
	if err != nil && errors.Is(err, ctx.Err()) {
		_ = c.branch.use(func() error { return err })
	}
	return err
}

// relay returns the branch's relay. A branch that has ended gets one for the
// call, which is the only way to make a sql.Row that holds the refusal.
func (c *DBConn) relay() (db *sql.DB, done func()) {
	c.branch.mu.Lock()
	defer c.branch.mu.Unlock()
	if c.branch.phase == ended {
		db = sql.OpenDB(relay{c})
		return db, func() { _ = db.Close() }
	}
	if c.session.relay == nil {
		c.session.relay = sql.OpenDB(relay{c})
	}
	return c.session.relay, func() {}
}
