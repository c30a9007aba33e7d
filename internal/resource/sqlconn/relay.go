package sqlconn

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
)

// A relay is a database/sql driver that passes calls on to one branch. The
// application's sql.Rows and sql.Stmt come from it, because those of the real
// connection are out of the branch's hands: open rows would block its release for
// ever, and a statement run after PREPARE would commit on its own.
//
// No Close method but that of relayRows may take the guard's mutex, under which
// the relay is closed.
type relay struct{ conn *Conn }

func (r relay) Connect(context.Context) (driver.Conn, error) { return r, nil }
func (r relay) Open(string) (driver.Conn, error)             { return r, nil }
func (r relay) Driver() driver.Driver                        { return r }
func (r relay) Close() error                                 { return nil }
func (r relay) Begin() (driver.Tx, error)                    { return nil, errors.ErrUnsupported }
func (r relay) Prepare(string) (driver.Stmt, error)          { return nil, errors.ErrUnsupported }

// CheckNamedValue leaves the conversion of arguments to the real driver.
func (r relay) CheckNamedValue(*driver.NamedValue) error { return nil }

func (r relay) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	r.conn.guard.Vet(query)
	return relayQuery(ctx, r.conn, query, func(ctx context.Context) (*sql.Rows, error) {
		return r.conn.inner.QueryContext(ctx, query, arguments(args)...)
	})
}

func (r relay) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	r.conn.guard.Vet(query)
	c := r.conn
	stmt := relayStmt{conn: c, query: query}
	err := c.guard.Run(ctx, query, func(ctx context.Context) (err error) {
		stmt.inner = c.stmts[query]
		if stmt.inner != nil {
			return nil
		}
		stmt.inner, err = c.inner.PrepareContext(ctx, query)
		if err != nil {
			return err
		}
		if c.stmts == nil {
			c.stmts = make(map[string]*sql.Stmt)
		}
		c.stmts[query] = stmt.inner
		return nil
	})
	return stmt, err
}

func arguments(named []driver.NamedValue) []any {
	args := make([]any, len(named))
	for i, arg := range named {
		args[i] = arg.Value
		if arg.Name != "" {
			args[i] = sql.Named(arg.Name, arg.Value)
		}
	}
	return args
}

// A relayStmt leaves it to the Conn to close the real statement.
type relayStmt struct {
	conn  *Conn
	query string
	inner *sql.Stmt
}

func (s relayStmt) Close() error                               { return nil }
func (s relayStmt) NumInput() int                              { return -1 }
func (s relayStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }
func (s relayStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }

func (s relayStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, s.query, func(ctx context.Context) (sql.Result, error) {
		return s.inner.ExecContext(ctx, arguments(args)...)
	})
}

func (s relayStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return relayQuery(ctx, s.conn, s.query, func(ctx context.Context) (*sql.Rows, error) {
		return s.inner.QueryContext(ctx, arguments(args)...)
	})
}

type relayRows struct {
	result  *Result
	inner   *sql.Rows
	columns []*sql.ColumnType
	values  []any
	targets []any // pointers to the values
}

func relayQuery(ctx context.Context, c *Conn, query string, send func(context.Context) (*sql.Rows, error)) (driver.Rows, error) {
	c.guard.NoteWrite(query, true)
	r := &relayRows{}
	var err error
	r.result, err = c.guard.Query(ctx, func(ctx context.Context) (_ func() error, err error) {
		if err := c.guard.rules.Before(ctx, query); err != nil {
			return nil, err
		}
		r.inner, err = send(ctx) //nolint:rowserrcheck // finish checks it
		if err != nil {
			return nil, err
		}
		r.columns, err = r.inner.ColumnTypes()
		if err != nil {
			return nil, cmp.Or(r.finish(), err)
		}
		return r.finish, nil
	})
	if err != nil {
		return nil, err
	}
	r.values = make([]any, len(r.columns))
	r.targets = make([]any, len(r.columns))
	for i := range r.values {
		r.targets[i] = &r.values[i]
	}
	return r, nil
}

// finish reads to the end, since MySQL's driver heeds no context within Close.
func (r *relayRows) finish() error {
	for r.inner.Next() || r.inner.NextResultSet() {
		continue
	}
	return cmp.Or(r.inner.Close(), r.inner.Err())
}

func (r *relayRows) Close() error { return r.result.Close() }

func (r *relayRows) Next(dest []driver.Value) error {
	return r.result.Read(func() error {
		if !r.inner.Next() {
			r.result.closeLocked()
			return cmp.Or(r.result.err, io.EOF)
		}
		err := r.inner.Scan(r.targets...)
		for i, value := range r.values {
			dest[i] = value
		}
		return err
	})
}

func (r *relayRows) Columns() []string {
	names := make([]string, len(r.columns))
	for i, column := range r.columns {
		names[i] = column.Name()
	}
	return names
}

func (r *relayRows) ColumnTypeDatabaseTypeName(i int) string { return r.columns[i].DatabaseTypeName() }
func (r *relayRows) ColumnTypeScanType(i int) reflect.Type   { return r.columns[i].ScanType() }
func (r *relayRows) ColumnTypeLength(i int) (int64, bool)    { return r.columns[i].Length() }
func (r *relayRows) ColumnTypeNullable(i int) (bool, bool)   { return r.columns[i].Nullable() }

func (r *relayRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	return r.columns[i].DecimalSize()
}
