package bank

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

type pgLedger struct {
	rm.Resource
	source *postgres.Pool
	pool   *pgxpool.Pool
	table  string // quoted
	add    string
}

func openPostgres(ctx context.Context, name, url, table string, conns int) (Ledger, error) {
	resource, err := postgres.Open(url)
	if err != nil {
		return nil, err
	}
	l := &pgLedger{Resource: resource, table: pgx.Identifier{table}.Sanitize()}
	l.add = "INSERT INTO " + l.table + " AS t VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = t.value + $2"
	cfg, _, err := pgurl.Parse(url)
	if err == nil {
		cfg.MaxConns = int32(conns)
		l.pool, err = pgxpool.NewWithConfig(ctx, cfg)
	}
	if err != nil {
		// The driver's error may quote the URL.
		return nil, errors.Join(errors.New("the URL does not suit a connection pool"), resource.Close())
	}
	l.source = postgres.FromPool(name, l.pool)
	return l, nil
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
