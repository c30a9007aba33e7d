package postgres

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/txcontext"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A connPool is an application's pool of connections: a Pool or a DB.
type connPool interface {
	rm.Source
	borrow(ctx context.Context) (session, error)
	// idleConns returns how many connections are waiting in the pool.
	idleConns() int
	// exhausted reports whether a borrower may have had to wait for another to give a connection back.
	exhausted() bool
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
	// pgx returns the connection if the driver is pgx, and otherwise nil.
	pgx() *pgx.Conn
	// renew closes the connection and borrows another. If that fails the session has none,
	// and all that is run on it fails.
	renew(ctx context.Context) error
	// release returns the connection, which must be outside a transaction.
	release()
	// discard closes the connection, which rolls back unprepared work.
	discard()
}

// begin starts a branch on a connection from the pool. If all that must be known of that
// connection is known, it sends nothing, and the transaction opens with the first statement.
func begin(ctx context.Context, src connPool, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	b := &branch{source: src, xid: xid}
	b.guard.Init(src.Name(), time.Now().Add(timeout), rules{b})
	var err error
	if b.session, err = src.borrow(ctx); err != nil {
		return nil, borrowError(ctx, src, err)
	}
	if !b.recall() {
		if err := b.startOnLiveConn(ctx); err != nil {
			b.session.discard()
			return nil, err
		}
	}
	b.database = b.profile.database
	return b, nil
}

func borrowError(ctx context.Context, src connPool, err error) error {
	switch {
	case ctx.Err() == nil:
		return err
	case src.exhausted():
		return sqlconn.PoolExhausted(err)
	default:
		return fmt.Errorf("connecting to the server, which has not answered (is its port PostgreSQL's?): %w", err)
	}
}

// recall takes what earlier branches have learned of the connection, and reports whether
// that is enough. It never is behind a pooler, which may have changed the server.
func (b *branch) recall() (enough bool) {
	b.session.inspect(func(c *pgconn.PgConn) {
		b.pgConn.Store(c)
		b.profile, _ = c.CustomData()[profileKey].(*profile)
		if b.profile != nil && !b.profile.pooled && !c.IsClosed() {
			b.walHidden, enough = b.source.walAccess().hidden(b.profile.database)
		}
	})
	return enough
}

// ensureOpen opens the transaction in a round trip of its own, unless it is open.
func (b *branch) ensureOpen(ctx context.Context) error {
	if b.opened {
		return nil
	}
	ctx, cancel := context.WithDeadline(ctx, b.guard.Deadline())
	defer cancel()
	if err := b.startOnLiveConn(ctx); err != nil {
		return err
	}
	// The identity was checked against the nodes' when the branch began.
	if b.profile.database != b.database {
		b.opened = false
		return errServerChanged
	}
	return nil
}

// startOnLiveConn is start with retries. After a restart of the server every idle connection
// is dead, so it tries as many as the pool has, and then a new one.
func (b *branch) startOnLiveConn(ctx context.Context) error {
	for attempt, retries := 0, 0; ; attempt++ {
		err := b.start(ctx)
		if err == nil {
			b.opened = true
			return nil
		}
		if attempt == 0 {
			retries = b.source.idleConns() + 1
		}
		if attempt == retries || !disconnected(err) || ctx.Err() != nil {
			return err
		}
		if err := b.session.renew(ctx); err != nil {
			return borrowError(ctx, b.source, err)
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
	p, err := readProfile(b.session.queryText(ctx, profileQuery))
	if err != nil {
		return err
	}
	b.profile, b.role = p, p.role
	return b.session.exec(ctx, b.beginSQL(""))
}

// beginSQL takes the name that the application has given its session, if that is known.
func (b *branch) beginSQL(ownName string) string {
	return b.profile.beginSQL(sdkMarkerValue, time.Until(b.guard.Deadline())) + "; SET LOCAL application_name = " + literal(sessionName(b.xid, ownName))
}

func readProfile(text string, err error) (*profile, error) {
	if err != nil {
		return nil, withAccessAdvice(err)
	}
	return parseProfile(text)
}

// startWithPgx takes one round trip, except on a connection's first use.
func (b *branch) startWithPgx(ctx context.Context, c *pgconn.PgConn) (err error) {
	b.pgConn.Store(c)
	p, _ := c.CustomData()[profileKey].(*profile)
	if p == nil {
		if p, err = readProfile(askText(ctx, c, profileQuery)); err != nil {
			return err
		}
		p.pooled = behindProxy(c, p.pid)
		c.CustomData()[profileKey] = p
	}
	b.profile = p
	if b.profile.pooled {
		return b.startBehindPooler(ctx, c)
	}
	// The application may set a role each time it takes the connection. SHOW takes no snapshot.
	b.role, err = askText(ctx, c, "SHOW role; "+b.beginSQL(applicationName(c)))
	if err == nil {
		b.profile.role = b.role
	}
	return err
}

// startBehindPooler reads the profile anew, since the connection can outlive the server behind
// it. The reading has a transaction of its own, so that the branch has no snapshot yet, and is
// in the same query as the BEGIN, so that the pooler gives both to one server. The last profile
// serves only as a guess at which timeouts to set.
func (b *branch) startBehindPooler(ctx context.Context, c *pgconn.PgConn) error {
	const attempts = 3
	opening, ownName := "BEGIN; ", applicationName(c)
	for range attempts {
		answer := ask(ctx, c, opening+profileQuery+"; ROLLBACK; "+b.beginSQL(ownName))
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
	work, err := txcontext.Enlist(ctx, tx, src)
	if err != nil {
		return nil, err
	}
	b, ok := work.(*branch)
	if !ok || b.source != src {
		return nil, sqlconn.OtherSource(src.Name())
	}
	return b, nil
}
