package bank

import (
	"context"
	"errors"
	"net"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// A pgTable is a table in PostgreSQL, with the pool that reaches it.
type pgTable struct {
	pool   *pgxpool.Pool
	source *postgres.Pool
	table  string // quoted
}

// openTable does not connect, and does not need the table to exist.
func openTable(ctx context.Context, s Spec, conns int) (pgTable, error) {
	cfg, _, err := pgurl.Parse(s.URL)
	if err != nil {
		return pgTable{}, err
	}
	cfg.MaxConns = int32(conns)
	if s.Via != "" {
		cfg.ConnConfig.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", s.Via)
		}
	}
	pool, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		// The driver's error may quote the URL.
		return pgTable{}, errors.New("the URL does not suit a connection pool")
	}
	return pgTable{pool: pool, source: postgres.FromPool(s.Name, pool), table: pgx.Identifier{s.Table}.Sanitize()}, nil
}

func postgresAddress(url string) (string, error) {
	cfg, _, err := pgurl.Parse(url)
	if err != nil {
		return "", err
	}
	network, address := pgconn.NetworkAddress(cfg.ConnConfig.Host, cfg.ConnConfig.Port)
	if network != "tcp" {
		return "", errors.New("its URL leads to a Unix socket, not to a host and port")
	}
	return address, nil
}

type pgLedger struct {
	rm.Resource
	pgTable
	add string
}

func openPostgres(ctx context.Context, s Spec, conns int) (Ledger, error) {
	resource, err := postgres.Open(s.URL)
	if err != nil {
		return nil, err
	}
	t, err := openTable(ctx, s, conns)
	if err != nil {
		return nil, errors.Join(err, resource.Close())
	}
	add := "INSERT INTO " + t.table + " AS t VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = t.value + $2"
	return &pgLedger{Resource: resource, pgTable: t, add: add}, nil
}

func (l *pgLedger) Name() string { return l.source.Name() }

func (l *pgLedger) Add(ctx context.Context, tx rm.Tx, key string, delta int64) error {
	_, err := l.source.Exec(ctx, tx, l.add, key, delta)
	return err
}

// RunScript relies on the pool to close a connection that is left inside a transaction.
func (l *pgLedger) RunScript(ctx context.Context, s Script, keys []string, delta int64) error {
	return l.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		exec := func(sql string, args ...any) error {
			_, err := conn.Exec(ctx, sql, args...)
			return err
		}
		return s.run(func(sql string) error { return exec(sql) }, func(key string) error { return exec(l.add, key, delta) }, keys)
	})
}

func (l *pgLedger) Scan(ctx context.Context, prefix string, each func(string, int64) error) error {
	rows, err := l.pool.Query(ctx, "SELECT key, value FROM "+l.table+" WHERE starts_with(key, $1)", prefix)
	if err != nil {
		return err
	}
	var key string
	var value int64
	_, err = pgx.ForEachRow(rows, []any{&key, &value}, func() error { return each(key, value) })
	return err
}

func (l *pgLedger) Create(ctx context.Context) error {
	_, err := l.pool.Exec(ctx, "CREATE TABLE "+l.table+` (key text COLLATE "C" PRIMARY KEY, value bigint NOT NULL)`)
	return err
}

func (l *pgLedger) Drop(ctx context.Context) error {
	_, err := l.pool.Exec(ctx, "DROP TABLE "+l.table)
	return err
}

func (l *pgLedger) Close() error {
	l.pool.Close()
	return l.Resource.Close()
}
