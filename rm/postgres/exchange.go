package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// A reply is the server's answer to one request.
type reply struct {
	rows [][]string          // of all its statements
	tags []pgconn.CommandTag // of those that succeeded
	// err is the server's refusal, or errWaitCancelled.
	err error
}

// row returns the reply's first row, which must have so many columns.
func (r reply) row(columns int) ([]string, error) {
	if r.err != nil {
		return nil, r.err
	}
	if len(r.rows) == 0 || len(r.rows[0]) != columns {
		return nil, fmt.Errorf("the server did not answer with a row of %d columns", columns)
	}
	return r.rows[0], nil
}

// A request is one or more statements, to which the server gives one reply. It stops at the
// first that fails.
type request []pgproto3.FrontendMessage

// simpleQuery returns a request whose statements share a transaction, unless they say otherwise.
func simpleQuery(sql string) request { return request{&pgproto3.Query{String: sql}} }

// pipeline returns a request that may hold a statement which cannot run in a transaction block.
// That one must come first, or follow a COMMIT or a ROLLBACK.
func pipeline(statements ...string) request {
	r := make(request, 0, 3*len(statements)+1)
	for _, sql := range statements {
		r = append(r, &pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{})
	}
	return append(r, &pgproto3.Sync{})
}

// exchange sends requests in one write, and returns a reply to each.
//
// Any statement that may take time must be in the first request. If a client dies after one
// reply, PgBouncer 1.18 takes the server connection for idle, and gives the remaining replies
// to its next client.
//
// It reads the protocol's messages itself, because pgx passes warnings only to a handler
// that belongs to the application. After an error the connection must not be used again,
// and the replies, if any, say only how far the server had got.
func exchange(ctx context.Context, c *pgconn.PgConn, requests ...request) ([]reply, error) {
	return exchangeSome(ctx, c, nil, requests...)
}

// exchangeSome is exchange that drops the rows of the statements that keep, if not nil, declines.
func exchangeSome(ctx context.Context, c *pgconn.PgConn, keep func(statement int) bool, requests ...request) (_ []reply, err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if c.IsClosed() || c.IsBusy() {
		return nil, errors.New("the connection is closed or in use")
	}
	data := make([]byte, 0, 2<<10)
	for _, message := range slices.Concat(requests...) {
		if data, err = message.Encode(data); err != nil {
			return nil, err
		}
	}
	stop := context.AfterFunc(ctx, func() { _ = c.Conn().SetDeadline(time.Now()) })
	err = write(c, data)
	replies := make([]reply, len(requests))
	for i := 0; i < len(replies) && err == nil; i++ {
		replies[i], err = receive(c, keep)
	}
	interrupted := !stop()
	if interrupted || err != nil {
		abandon(c)
	}
	if err != nil {
		return replies, cmp.Or(ctx.Err(), err)
	}
	return replies, nil
}

// write sends a small request before it returns. A large one goes on while the caller reads,
// since the server stops reading when it has no room to answer.
func write(c *pgconn.PgConn, data []byte) error {
	const fitsSocket = 16 << 10
	conn := c.Conn()
	if len(data) <= fitsSocket {
		_, err := conn.Write(data)
		return err
	}
	go func() {
		if _, err := conn.Write(data); err != nil {
			_ = conn.SetDeadline(time.Now()) // so that the reading fails too
		}
	}()
	return nil
}

// ask is exchange for one query. The reply's error may also be the connection's.
func ask(ctx context.Context, c *pgconn.PgConn, sql string) reply {
	replies, err := exchange(ctx, c, simpleQuery(sql))
	if err != nil {
		return reply{err: err}
	}
	return replies[0]
}

// askText returns the one value that a query yields.
func askText(ctx context.Context, c *pgconn.PgConn, sql string) (string, error) {
	row, err := ask(ctx, c, sql).row(1)
	if err != nil {
		return "", err
	}
	return row[0], nil
}

func receive(c *pgconn.PgConn, keep func(statement int) bool) (r reply, err error) {
	for {
		message, err := c.ReceiveMessage(context.Background())
		if err != nil {
			// A pooler gives its reason as an ordinary error, and then hangs up.
			if disconnected(r.err) {
				err = r.err
			}
			return r, err
		}
		switch m := message.(type) {
		case *pgproto3.CommandComplete:
			r.tags = append(r.tags, pgconn.NewCommandTag(string(m.CommandTag)))
		case *pgproto3.DataRow:
			if keep != nil && !keep(len(r.tags)) {
				continue
			}
			row := make([]string, len(m.Values))
			for i, value := range m.Values {
				row[i] = string(value)
			}
			r.rows = append(r.rows, row)
		case *pgproto3.ErrorResponse:
			r.err = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.NoticeResponse:
			// The warning has no code of its own, and its text may be translated.
			if m.Routine == "SyncRepWaitForLSN" {
				r.err = errWaitCancelled
			}
		case *pgproto3.ReadyForQuery:
			return r, nil
		}
	}
}

// abandon closes a connection without blocking, and ends whatever its backend waits for.
// pgx does both in the background when a write fails, and offers no other way to ask for it.
func abandon(c *pgconn.PgConn) {
	_ = c.Conn().SetDeadline(time.Now())
	_ = c.Exec(context.Background(), "").Close()
	_ = c.Close(context.Background())
}
