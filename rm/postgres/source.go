package postgres

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A connPool is an application's pool of connections: a Pool or a DB.
type connPool interface {
	rm.Source
	borrow(ctx context.Context) (session, error)
	// idleConns returns how many connections are waiting in the pool.
	idleConns() int
	walAccess() *walAccess
}

// A session is a borrowed connection. One call of release or discard ends it.
type session interface {
	// exec runs statements in one round trip, and stops at the first error.
	exec(ctx context.Context, sql string) error
	// queryText returns the one value that a query yields.
	queryText(ctx context.Context, sql string) (string, error)
	// inspect calls f with the connection if the driver is pgx, and reports whether it did.
	inspect(f func(*pgconn.PgConn)) bool
	// release returns the connection, which must be outside a transaction.
	release()
	// discard closes the connection, which rolls back unprepared work.
	discard()
}

// begin starts a branch on a connection from the pool. After a restart of the server every
// idle connection is dead, so it tries as many as the pool has, and then a new one.
func begin(ctx context.Context, src connPool, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	b := &branch{source: src, xid: xid}
	b.guard.Init(src.Name(), time.Now().Add(timeout), rules{b})
	for attempt, retries := 0, 0; ; attempt++ {
		var err error
		b.session, err = src.borrow(ctx)
		if err != nil {
			if ctx.Err() != nil {
				err = sqlconn.PoolExhausted(err)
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

// start opens the transaction. A source's first branch in a database opens it twice: the
// first opening gives the database identity, and walTrialQuery must then run outside the
// transaction, which its failure would abort.
func (b *branch) start(ctx context.Context) error {
	const attempts = 3
	for range attempts {
		if err := b.open(ctx); err != nil {
			return err
		}
		wal := b.source.walAccess()
		if hidden, known := wal.hidden(b.profile.database); known {
			b.walHidden = hidden
			return nil
		}
		trial := b.session.exec(ctx, "ROLLBACK; "+walTrialQuery)
		if _, err := wal.learn(b.profile.database, trial); err != nil {
			return err
		}
	}
	return errServerChanged
}

func (b *branch) open(ctx context.Context) (err error) {
	if b.session.inspect(func(c *pgconn.PgConn) { err = b.startWithPgx(ctx, c) }) {
		return err
	}
	b.profile, err = readProfile(b.session.queryText(ctx, profileQuery))
	if err != nil {
		return err
	}
	b.role = b.profile.role
	return b.session.exec(ctx, b.beginSQL())
}

func (b *branch) beginSQL() string {
	return b.profile.beginSQL(sdkMarkerValue, time.Until(b.guard.Deadline()))
}

func readProfile(text string, err error) (*profile, error) {
	if err != nil {
		return nil, withAccessAdvice(err)
	}
	return parseProfile(text)
}

// startWithPgx takes one round trip, except on a connection's first use.
func (b *branch) startWithPgx(ctx context.Context, c *pgconn.PgConn) (err error) {
	b.profile, _ = c.CustomData()[profileKey].(*profile)
	if b.profile == nil {
		b.profile, err = readProfile(askText(ctx, c, profileQuery))
		if err != nil {
			return err
		}
		b.profile.pooled = behindProxy(c, b.profile.pid)
		c.CustomData()[profileKey] = b.profile
	}
	if b.profile.pooled {
		return b.startBehindPooler(ctx, c)
	}
	// The application may set a role each time it takes the connection. SHOW takes no snapshot.
	b.role, err = askText(ctx, c, "SHOW role; "+b.beginSQL())
	return err
}

// startBehindPooler reads the profile anew, since the connection can outlive the server behind
// it. The reading has a transaction of its own, so that the branch has no snapshot yet, and is
// in the same query as the BEGIN, so that the pooler gives both to one server. The last profile
// serves only as a guess at which timeouts to set.
func (b *branch) startBehindPooler(ctx context.Context, c *pgconn.PgConn) error {
	const attempts = 3
	opening := "BEGIN; "
	for range attempts {
		answer := ask(ctx, c, opening+profileQuery+"; ROLLBACK; "+b.beginSQL())
		if len(answer.rows) == 0 {
			return withAccessAdvice(cmp.Or(answer.err, errServerChanged))
		}
		fresh, err := parseProfile(answer.rows[0][0])
		if err != nil {
			return err
		}
		guess := b.profile
		fresh.pooled = true
		b.profile = fresh
		b.role = fresh.role
		c.CustomData()[profileKey] = fresh
		if fresh.ownMs == guess.ownMs {
			return answer.err
		}
		opening = "ROLLBACK; BEGIN; "
	}
	return errServerChanged
}

func enlist(ctx context.Context, tx rm.Tx, src connPool) (*branch, error) {
	work, err := tx.Enlist(ctx, src)
	if err != nil {
		return nil, err
	}
	b, ok := work.(*branch)
	if !ok || b.source != src {
		return nil, sqlconn.OtherSource(src.Name())
	}
	return b, nil
}
