package postgres

import (
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
)

// rows are pgx's rows, cut off from the connection once their result is closed.
type rows struct {
	result  *sqlconn.Result
	inBatch bool // the result goes on after these rows
	inner   pgx.Rows
	fields  []pgconn.FieldDescription
	tag     pgconn.CommandTag
	closed  bool
	err     error
}

func (r *rows) wrap(inner pgx.Rows) {
	r.inner = inner
	// pgx panics if it is asked for the fields of a query that failed before it was sent.
	if inner.Err() == nil {
		r.fields = slices.Clone(inner.FieldDescriptions())
	}
}

func (r *rows) finish() error {
	r.inner.Close()
	return r.inner.Err()
}

func (r *rows) Close() {
	if r.closed {
		return
	}
	r.closed = true
	r.err = r.result.Read(func() error {
		err := r.finish()
		r.tag = r.inner.CommandTag()
		return err
	})
	if !r.inBatch {
		r.err = r.result.Close()
	}
}

func (r *rows) Err() error {
	if r.closed {
		return r.err
	}
	return r.result.Read(func() error { return r.inner.Err() })
}

func (r *rows) Next() (more bool) {
	_ = r.result.Read(func() error {
		more = r.inner.Next()
		return nil
	})
	if !more {
		r.Close()
	}
	return more
}

func (r *rows) Scan(dest ...any) error {
	err := r.result.Read(func() error { return r.inner.Scan(dest...) })
	if err != nil {
		r.Close()
	}
	return err
}

func (r *rows) Values() (values []any, err error) {
	err = r.result.Read(func() (err error) {
		values, err = r.inner.Values()
		return err
	})
	return values, err
}

func (r *rows) RawValues() (values [][]byte) {
	_ = r.result.Read(func() error {
		values = r.inner.RawValues()
		return nil
	})
	return values
}

func (r *rows) TypeMap() (types *pgtype.Map) {
	_ = r.result.Read(func() error {
		types = r.inner.TypeMap()
		return nil
	})
	return types
}

func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r *rows) Conn() *pgx.Conn                              { return nil }

// A row is the first of some rows.
type row struct{ rows pgx.Rows }

func (r row) Scan(dest ...any) error {
	defer r.rows.Close()
	for _, d := range dest {
		if _, ok := d.(*pgtype.DriverBytes); ok {
			return errors.New("DriverBytes do not outlive their rows, so QueryRow cannot scan into them")
		}
	}
	if !r.rows.Next() {
		return cmp.Or(r.rows.Err(), pgx.ErrNoRows)
	}
	err := r.rows.Scan(dest...)
	r.rows.Close()
	return cmp.Or(err, r.rows.Err())
}

// batchResults are pgx's batch results, cut off from the connection once their result is closed.
type batchResults struct {
	result *sqlconn.Result
	inner  pgx.BatchResults
}

func (b *batchResults) Exec() (tag pgconn.CommandTag, err error) {
	err = b.result.Read(func() (err error) {
		tag, err = b.inner.Exec()
		return err
	})
	return tag, err
}

func (b *batchResults) Query() (pgx.Rows, error) {
	r := &rows{result: b.result, inBatch: true}
	return r, b.result.Read(func() error {
		inner, err := b.inner.Query()
		r.wrap(inner)
		return err
	})
}

func (b *batchResults) QueryRow() pgx.Row {
	r, _ := b.Query() // the rows hold the error too
	return row{r}
}

func (b *batchResults) Close() error { return b.result.Close() }

// Tx returns nil: the application gets no way to commit the branch.
func (b *batchResults) Tx() pgx.Tx { return nil }
