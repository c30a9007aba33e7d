package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A lender is an application's pool of connections: a Pool or a DB.
type lender interface {
	rm.Source
	borrow(ctx context.Context) (session, error)
	idleConns() int
}

// A session is a borrowed connection. One call of release or discard ends it.
type session interface {
	// exec runs statements in one round trip, and stops at the first error.
	exec(ctx context.Context, sql string) error
	// queryText returns the one value that a query yields.
	queryText(ctx context.Context, sql string) (string, error)
	// inspect calls f with the connection, unless the driver is not pgx.
	inspect(f func(*pgconn.PgConn))
	// release returns the connection, which must be outside a transaction.
	release()
	// discard closes the connection, which rolls back unprepared work.
	discard()
}

// begin passes over connections that died in the pool: after a restart of the
// server, that is all of them.
func begin(ctx context.Context, src lender, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	b := &branch{source: src, xid: xid, deadline: time.Now().Add(timeout)}
	for attempt, retries := 0, 0; ; attempt++ {
		var err error
		if b.session, err = src.borrow(ctx); err != nil {
			if ctx.Err() != nil {
				err = fmt.Errorf("waiting for a connection from the pool (transactions that take them in different orders can deadlock; see client.Using): %w", err)
			}
			return nil, err
		}
		if err = b.start(ctx); err == nil {
			return b, nil
		}
		b.session.discard()
		if attempt == 0 {
			retries = src.idleConns() + 1
		}
		if attempt == retries || !disconnected(err) || ctx.Err() != nil {
			return nil, err
		}
	}
}

func (b *branch) start(ctx context.Context) error {
	p, err := profileOf(ctx, b.session)
	if err != nil {
		return err
	}
	b.store = p.store
	return b.session.exec(ctx, p.beginSQL(sdkMark, time.Until(b.deadline)))
}

func profileOf(ctx context.Context, s session) (*profile, error) {
	var p *profile
	s.inspect(func(c *pgconn.PgConn) { p, _ = c.CustomData()[profileKey].(*profile) })
	if p != nil {
		return p, nil
	}
	text, err := s.queryText(ctx, profileQuery)
	if err != nil {
		return nil, storeError(err)
	}
	if p, err = parseProfile(text); err != nil {
		return nil, err
	}
	s.inspect(func(c *pgconn.PgConn) { c.CustomData()[profileKey] = p })
	return p, nil
}

func enlist(ctx context.Context, tx rm.Tx, src lender) (*branch, error) {
	work, err := tx.Enlist(ctx, src)
	if err != nil {
		return nil, err
	}
	b, ok := work.(*branch)
	if !ok || b.source != src {
		return nil, fmt.Errorf("resource %s: the transaction's branch was begun by another source", src.Name())
	}
	return b, nil
}
