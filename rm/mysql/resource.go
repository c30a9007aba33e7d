package mysql

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxConns = 4
	// maxConnAge is how soon a node follows a name or a proxy to a new primary, while
	// the old one still answers on the connections that are open.
	maxConnAge = 3 * time.Second
	// preparerGrace is how long a connection that has prepared a branch gets to
	// let go of it.
	preparerGrace = 250 * time.Millisecond
)

// A resource is a database as a node sees it.
type resource struct {
	db          *sql.DB
	barrierLock string
	ackTimeout  time.Duration
	lockTables  lockTables
	// profile is that of the last connection on which a call has succeeded.
	profile atomic.Pointer[profile]
}

// Open returns the database at a mysql:// or mariadb:// URL, or at a DSN of the driver,
// for a node. It does not connect, so the server may be down. No error holds the URL's password.
//
// The resource also has the method Check(context.Context) error, which names
// each wrong setting of the server and its fix.
func Open(url string) (rm.Resource, error) {
	db, err := mysqlurl.Open(url)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(maxConns)
	db.SetMaxIdleConns(maxConns)
	db.SetConnMaxLifetime(maxConnAge)
	return &resource{db: db, barrierLock: newBarrierLock(), ackTimeout: ackTimeout, lockTables: lockTablesOf(url)}, nil
}

func (r *resource) Close() error { return r.db.Close() }

// List is Peek, and then a barrier if the server has semi-synchronous replicas.
func (r *resource) List(ctx context.Context) (l rm.Listing, err error) {
	b := barrier{lock: r.barrierLock, timeout: r.ackTimeout}
	err = r.with(ctx, func(s session) (err error) {
		l, err = s.peek(ctx)
		if err != nil || !l.Tentative {
			return err
		}
		l.Tentative = false
		return b.pass(ctx, s)
	})
	if err == nil {
		return l, nil
	}
	if b.waiter != 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), sqlconn.ReconnectTimeout)
		defer cancel()
		_ = r.with(ctx, func(s session) error { return b.endWait(ctx, s) }) // at worst one connection goes on waiting
	}
	return rm.Listing{}, err
}

// Peek lists the branches, and writes nothing.
func (r *resource) Peek(ctx context.Context) (l rm.Listing, err error) {
	err = r.with(ctx, func(s session) (err error) {
		l, err = s.peek(ctx)
		return err
	})
	return l, err
}

// peek asks whether the server is a replica, and what it has applied, before it reads the
// branches. In the other order, a replica that was promoted between the two would have its
// listing taken for a primary's.
func (s session) peek(ctx context.Context) (rm.Listing, error) {
	before, err := s.serverState(ctx)
	if err != nil {
		return rm.Listing{}, err
	}
	l, err := s.list(ctx, maxListed)
	if err != nil {
		return rm.Listing{}, err
	}
	l.Tentative = s.semiSync
	l.History, err = s.history(ctx, before)
	return l, err
}

func (r *resource) Finish(ctx context.Context, xid wire.XID, outcome wire.Outcome) error {
	if err := checkOutcome(outcome); err != nil {
		return err
	}
	return r.with(ctx, func(s session) error {
		holder, err := s.holder(ctx, xid)
		if err != nil {
			return err
		}
		if holder != 0 {
			// Unprepared work is its application's to end.
			if prepared, err := s.holds(ctx, xid); !prepared {
				return cmp.Or(err, rm.ErrNotPrepared)
			}
			if err := s.evict(ctx, xid, preparerGrace); err != nil {
				return err
			}
		}
		return s.awaitReplica(ctx, r.ackTimeout, func(ctx context.Context) error { return s.finish(ctx, xid, outcome) })
	})
}

// with runs f, which must be safe to repeat, on one connection.
func (r *resource) with(ctx context.Context, f func(session) error) error {
	s, err := borrow(ctx, r.db, f)
	if err == nil {
		_ = s.conn.Close()
		r.profile.Store(s.profile)
	}
	return err
}

// borrow returns a session on which start has succeeded. After a restart of the server every
// idle connection is dead, so it tries as many as the pool has, and then a new one.
func borrow(ctx context.Context, db *sql.DB, start func(session) error) (s session, err error) {
	for attempt, retries := 0, 0; ; attempt++ {
		s.conn, err = db.Conn(ctx)
		if err != nil {
			return session{}, err
		}
		s.profile, err = readProfile(ctx, s.conn)
		if err == nil {
			err = start(s)
		}
		if err == nil {
			return s, nil
		}
		if errors.Is(err, rm.ErrNotPrepared) {
			_ = s.conn.Close()
			return session{}, err
		}
		sqlconn.NewLoan(s.conn).Discard()
		if attempt == 0 {
			retries = db.Stats().Idle + 1
		}
		if attempt == retries || !lost(err) || ctx.Err() != nil {
			return session{}, err
		}
	}
}
