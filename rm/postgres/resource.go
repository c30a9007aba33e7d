package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxConns       = 4
	maxConnIdle    = 10 * time.Second
	connectTimeout = 5 * time.Second
)

// A resource is a database as a node sees it.
type resource struct {
	options pgurl.Options
	finder  *finder
	lineage lineage
	// waiting is a semaphore for the calls that may wait for standbys. It leaves one
	// connection over, so that a stalled standby cannot hold up Peek.
	waiting chan struct{}
	// owners holds the branches of the last listing that take a SET ROLE to finish.
	owners atomic.Pointer[map[wire.XID]string]
	// alone holds the server's startedExpr, if the last listing showed no synchronous standbys.
	alone atomic.Pointer[string]
	// sharedAt is when a listing last found sharedBackendExpr true.
	sharedAt atomic.Pointer[time.Time]
	// scripted is what Script last read, unless a listing has since shown another server.
	scripted   atomic.Pointer[scriptProfile]
	endedEarly endedEarly
}

// Open returns the database at a postgres:// URL, or at libpq's keyword form of one,
// for a node. It does not connect, so the server may be down. No error holds the
// URL's password.
//
// Once it has been used, and until it is closed, the resource looks every few
// seconds for a newer primary among the URL's hosts.
//
// The resource also has the method Check(context.Context) error, which names
// each wrong setting of the server and its fix.
func Open(url string) (rm.Resource, error) {
	config, options, err := pgurl.Parse(url)
	if err != nil {
		return nil, err
	}
	config.MaxConns, config.MinConns, config.MinIdleConns = maxConns, 0, 0
	config.MaxConnIdleTime, config.HealthCheckPeriod = maxConnIdle, maxConnIdle
	// A dead connection is found by using it.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = connectTimeout
	}
	if params := config.ConnConfig.RuntimeParams; params["application_name"] == "" {
		params["application_name"] = "pcnode"
	}
	r := &resource{options: options, waiting: make(chan struct{}, maxConns-1)}
	config.AfterConnect, config.ConnConfig.OnNotification = setUpConn, r.endedEarly.note
	r.finder = newFinder(config)
	return r, nil
}

// setUpKey is in the custom data of a connection that setUpConn has set up.
const setUpKey = profileKey + ".setUp"

// setUpConn has a node's connection listen for branches that were ended early, and plan the usual
// listing once, since each commit of an HTTP caller waits for one. Both last for the session, which
// behind a pooler is not the node's own. A refusal, such as a standby's, is left for the connection's
// next use to explain.
func setUpConn(ctx context.Context, conn *pgx.Conn) error {
	c := conn.PgConn()
	pid, err := askText(ctx, c, "SELECT pg_catalog.pg_backend_pid()")
	if err == nil && !behindProxy(c, pid) {
		err = ask(ctx, c, "LISTEN "+endedEarlyChannel+"; "+planListingSQL).err
		c.CustomData()[setUpKey] = err == nil
	}
	if c.IsClosed() {
		return err
	}
	return nil
}

// Finish takes the role of the branch's owner if the last listing showed that it must. If the
// server refuses for lack of privilege, it looks the owner up and tries once more.
func (r *resource) Finish(ctx context.Context, xid wire.XID, outcome wire.Outcome) error {
	sql, err := finishSQL(xid, outcome)
	if err != nil {
		return err
	}
	f := finisher{sql: sql, replicated: true}
	if owners := r.owners.Load(); owners != nil {
		f.role = (*owners)[xid]
	}
	if started := r.alone.Load(); started != nil && f.role == "" {
		f.replicated, f.started = false, *started
	}
	return r.useToWait(ctx, func(ctx context.Context, c *pgconn.PgConn) error {
		refusal := f.run(ctx, c)
		if sqlState(refusal) != insufficientPrivilege {
			return refusal
		}
		owner, err := ask(ctx, c, "SELECT (SELECT owner FROM "+ourBranches+" AND gid = '"+xid.String()+"')").row(1)
		if err != nil {
			return refusal
		}
		if owner[0] == f.role && f.role != "" {
			return fmt.Errorf("the branch belongs to role %q: %w", f.role, refusal)
		}
		f.role, f.replicated = owner[0], true
		return f.run(ctx, c)
	})
}

func (r *resource) Close() error {
	r.finder.close()
	return nil
}

// A task uses one connection, and is safe to repeat.
type task func(context.Context, *pgconn.PgConn) error

// use runs a task on the primary. It repeats the task once if the connection turns out to be
// dead, as all are after a restart, or if a newer primary is found meanwhile.
func (r *resource) use(ctx context.Context, do task) (*primary, error) {
	for retried := false; ; retried = true {
		p, err := r.finder.primary(ctx)
		if err != nil {
			return nil, err
		}
		lost, err := p.run(ctx, do)
		switch {
		case !lost || errors.Is(err, errNotAcked):
			return p, err
		case ctx.Err() != nil:
			// If the network has dropped this connection in silence, it has dropped the others.
			p.pool.Reset()
			return p, err
		}
		r.finder.forget(p)
		if retried {
			return p, err
		}
	}
}

// useToWait is use for a task that may wait for the synchronous standbys.
func (r *resource) useToWait(ctx context.Context, do task) error {
	select {
	case r.waiting <- struct{}{}:
		defer func() { <-r.waiting }()
	case <-ctx.Done():
		return fmt.Errorf("earlier calls still wait for the server or its synchronous standbys: %w", ctx.Err())
	}
	_, err := r.use(ctx, do)
	return err
}

// query runs statements that are safe to repeat.
func (r *resource) query(ctx context.Context, sql string) (answer reply) {
	_, err := r.use(ctx, func(ctx context.Context, c *pgconn.PgConn) error {
		answer = ask(ctx, c, sql)
		return answer.err
	})
	answer.err = err
	return answer
}
