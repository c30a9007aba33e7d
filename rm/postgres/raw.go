package postgres

import (
	"context"

	"github.com/jackc/pgx/v5/pgconn"
)

// RunRaw lends the branch's connection to send, which must run only the given SQL on it. It is for
// `pcnode exec`, which needs each statement's count of rows, and COPY with data in text. The
// driver must be pgx.
//
// A COPY FROM STDIN goes without its SQL, which would be refused for want of data.
func (b *branch) RunRaw(ctx context.Context, sql string, send func(context.Context, *pgconn.PgConn) error) error {
	b.guard.Vet(sql)
	b.guard.NoteWrite(sql, true)
	return b.guard.Run(ctx, sql, func(ctx context.Context) error { return send(ctx, b.session.pgx().PgConn()) })
}
