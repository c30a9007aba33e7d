package postgres

import (
	"database/sql"
	"errors"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/wire"
)

func TestConn(t *testing.T) {
	a, ctx := poolApp(t, oneConn(t, server(t).URL())), t.Context()
	b := a.begin(t, long)
	c, err := a.Source.(*Pool).Conn(ctx, oneBranch{b.Work})
	must(t, err)

	if err := c.QueryRow(ctx, "SELECT 1 WHERE false").Scan(new(int)); !errors.Is(err, pgx.ErrNoRows) {
		t.Fatalf("with no rows: %v", err)
	}
	_, err = c.CopyFrom(ctx, pgx.Identifier{"counters"}, []string{"key", "value"}, pgx.CopyFromRows([][]any{{b.key, 1}}))
	must(t, err)

	var batch pgx.Batch
	batch.Queue(addSQL, b.key, 10)
	batch.Queue(addSQL+" RETURNING value", b.key, 100)
	batch.Queue(addSQL, b.key, 1000)
	results := c.SendBatch(ctx, &batch)
	_, err = results.Exec()
	var value int64
	must(t, errors.Join(err, results.QueryRow().Scan(&value), results.Close(), results.Close()))
	if value != 111 {
		t.Fatalf("in the batch the value is %d", value)
	}

	type counter struct {
		Key   string
		Value int64
	}
	rows, _ := c.Query(ctx, "SELECT value, key FROM counters WHERE key = $1", b.key)
	got, err := pgx.CollectRows(rows, pgx.RowToStructByName[counter])
	must(t, err)
	if !slices.Equal(got, []counter{{b.key, 1111}}) || rows.CommandTag().String() != "SELECT 1" {
		t.Fatalf("rows %v, tag %v", got, rows.CommandTag())
	}

	batch = pgx.Batch{}
	batch.Queue(addSQL, b.key, 10000)
	unread := c.SendBatch(ctx, &batch)
	b.commit(t)
	a.wantEnded(t, b, 11111)
	_, err = unread.Exec()
	wantError(t, err, "has ended")
	wantError(t, c.SendBatch(ctx, &batch).QueryRow().Scan(), "has ended")
}

func TestDBConn(t *testing.T) {
	for _, newApp := range []appMaker{dbApp, otherDriverApp} {
		a, ctx := newApp(t, oneConn(t, server(t).URL())), t.Context()
		b := a.begin(t, long)
		c, err := a.Source.(*DB).Conn(ctx, oneBranch{b.Work})
		must(t, err)

		if err := c.QueryRowContext(ctx, "SELECT 1 WHERE false").Scan(new(int)); !errors.Is(err, sql.ErrNoRows) {
			t.Fatalf("with no rows: %v", err)
		}
		wantRows(t, c)

		add, err := c.PrepareContext(ctx, addSQL+" RETURNING value")
		must(t, err)
		_, err = add.ExecContext(ctx, b.key, 1)
		var value int64
		must(t, errors.Join(err, add.QueryRowContext(ctx, b.key, 10).Scan(&value)))
		if value != 11 {
			t.Fatalf("the statement returned %d", value)
		}
		unread, err := add.QueryContext(ctx, b.key, 100)
		must(t, err)

		must(t, b.Prepare(ctx))
		_, err = add.ExecContext(ctx, newName(), 1)
		wantError(t, err, "has ended")
		must(t, b.Finish(ctx, wire.Committed))
		a.wantEnded(t, b, 111)

		_, err = add.ExecContext(ctx, b.key, 1)
		wantError(t, err)
		if unread.Next() {
			t.Fatal("rows were read after the commit")
		}
		wantError(t, unread.Err(), "has ended")
	}
}

// wantRows checks that the relay passes values and types on unchanged.
func wantRows(t *testing.T, c *DBConn) {
	t.Helper()
	rows, err := c.QueryContext(t.Context(), `SELECT * FROM (VALUES ('a', '\x00ff'::bytea), (NULL, $1)) v (name, data)`, []byte{1})
	must(t, err)
	types, err := rows.ColumnTypes()
	must(t, err)
	got := []string{types[1].Name(), types[1].DatabaseTypeName()}
	for rows.Next() {
		var name sql.NullString
		var data []byte
		must(t, rows.Scan(&name, &data))
		if name.Valid {
			got = append(got, name.String)
		}
		got = append(got, string(data))
	}
	must(t, rows.Err())
	if want := []string{"data", "BYTEA", "a", "\x00\xff", "\x01"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
