package postgres

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	maxListed      = 100_000
	maxConns       = 4
	maxConnIdle    = 10 * time.Second
	connectTimeout = 5 * time.Second
)

// A resource is a database as a node sees it.
type resource struct {
	pool *pgxpool.Pool
}

// Open returns the database at a postgres:// URL, for a node. It does not
// connect, so the server may be down. No error holds the URL's password.
//
// The resource also has the method Check(context.Context) error, which names
// each wrong setting of the server and its fix.
func Open(url string) (rm.Resource, error) {
	config, err := parseURL(url)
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
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return &resource{pool: pool}, nil
}

func (r *resource) List(ctx context.Context) (rm.Listing, error) { return r.list(ctx, maxListed) }

// list asks whether the server is a standby before it reads the rows. A standby
// can be promoted between the two, but a primary cannot become a standby.
func (r *resource) list(ctx context.Context, limit int) (rm.Listing, error) {
	results, err := r.query(ctx, `SELECT pg_catalog.pg_is_in_recovery(), `+storeExpr+`,
		pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot());
		SELECT gid, transaction FROM `+ourBranches+` LIMIT `+strconv.Itoa(limit+1))
	if err != nil {
		return rm.Listing{}, storeError(err)
	}
	server, err := firstRow(results, 2, 3)
	if err != nil {
		return rm.Listing{}, err
	}
	if server[0] != "f" {
		// After a failover the name leads to the new primary, but only new connections follow it.
		r.pool.Reset()
		return rm.Listing{}, errStandby
	}
	rows := results[1].Rows
	l := rm.Listing{Store: storeID(server[1]), Complete: len(rows) <= limit, Serials: map[wire.XID]uint64{}}
	for _, row := range rows[:min(len(rows), limit)] {
		if xid, err := wire.ParseXID(string(row[0])); err == nil {
			l.Branches = append(l.Branches, xid)
			l.Serials[xid] = widen(parseSerial(string(row[1])), parseSerial(server[2]))
		}
	}
	return l, nil
}

// ourBranches leaves out other databases, whose branches cannot be finished from
// this one, and what cannot be an XID.
const ourBranches = `pg_catalog.pg_prepared_xacts
	WHERE database = pg_catalog.current_database() AND gid LIKE 'pc-%-%-%-%-%-%.%'`

func (r *resource) Finish(ctx context.Context, xid wire.XID, outcome wire.Outcome) error {
	sql, err := finishSQL(xid, outcome)
	if err != nil {
		return err
	}
	_, err = r.query(ctx, sql)
	return finishError(err)
}

func (r *resource) Close() error {
	r.pool.Close()
	return nil
}

// query runs statements that are safe to repeat, on one connection. It repeats
// them once if that turns out to be dead, as all are after a restart.
func (r *resource) query(ctx context.Context, sql string) ([]*pgconn.Result, error) {
	for retried := false; ; retried = true {
		conn, err := r.pool.Acquire(ctx)
		if err != nil {
			return nil, err
		}
		results, err := conn.Conn().PgConn().Exec(ctx, sql).ReadAll()
		if !conn.Conn().IsClosed() {
			conn.Release()
			return results, err
		}
		// The pool would keep the place taken while it waits for the server to hang up.
		_ = conn.Hijack().PgConn().Conn().Close()
		r.pool.Reset()
		if retried || ctx.Err() != nil {
			return nil, err
		}
	}
}

// firstRow returns the only row of the first statement's result.
func firstRow(results []*pgconn.Result, statements, columns int) ([]string, error) {
	if len(results) != statements || len(results[0].Rows) != 1 || len(results[0].Rows[0]) != columns {
		return nil, fmt.Errorf("the server did not answer with one row of %d columns", columns)
	}
	row := make([]string, columns)
	for i, value := range results[0].Rows[0] {
		row[i] = string(value)
	}
	return row, nil
}
