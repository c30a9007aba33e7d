package ledger

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// tableTimeout bounds making a table and removing it, which no Ctrl-C interrupts.
	tableTimeout = 15 * time.Second
	dropPause    = 50 * time.Millisecond
)

// holdersQuery names the prepared transactions that have a lock on the table $1.
const holdersQuery = `SELECT DISTINCT p.gid FROM pg_prepared_xacts p
	JOIN pg_locks own ON own.transactionid = p.transaction AND own.granted AND own.mode = 'ExclusiveLock'
	JOIN pg_locks held ON held.virtualtransaction = own.virtualtransaction
	WHERE p.database = current_database() AND held.relation = to_regclass($1)`

type pgLedger struct {
	pool     *pgxpool.Pool
	source   *postgres.Pool
	table    string // quoted
	update   string
	accounts int
}

func parseURL(url string) (*pgxpool.Config, error) {
	config, _, err := pgurl.Parse(url)
	return config, err
}

// CheckURL refuses what is not a PostgreSQL URL, and quotes no part of it.
func CheckURL(url string) error {
	_, err := parseURL(url)
	return err
}

func postgresAddress(url string) (string, error) {
	cfg, err := parseURL(url)
	if err != nil {
		return "", err
	}
	network, address := pgconn.NetworkAddress(cfg.ConnConfig.Host, cfg.ConnConfig.Port)
	if network != "tcp" {
		return "", errors.New("its URL leads to a Unix socket, not to a host and port")
	}
	return address, nil
}

func newPostgres(ctx context.Context, s Spec, accounts int) (*pgLedger, error) {
	cfg, err := parseURL(s.URL)
	if err != nil {
		return nil, err
	}
	cfg.MaxConns = int32(accounts)
	if s.Via != "" {
		cfg.ConnConfig.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", s.Via)
		}
	}
	l := &pgLedger{table: pgx.Identifier{s.Table}.Sanitize(), accounts: accounts}
	if l.pool, err = pgxpool.NewWithConfig(ctx, cfg); err != nil {
		return nil, err
	}
	l.source, l.update = postgres.FromPool(s.Name, l.pool), "UPDATE "+l.table+" SET balance = balance + $2 WHERE id = $1"
	return l, nil
}

func openPostgres(ctx context.Context, s Spec, accounts int) (Ledger, error) {
	l, err := newPostgres(ctx, s, accounts)
	if err != nil {
		return nil, err
	}
	if err := l.fillPool(ctx); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// fillPool keeps the cost of connecting out of the measurement.
func (l *pgLedger) fillPool(ctx context.Context) error {
	for i := range l.accounts {
		conn, err := l.pool.Acquire(ctx)
		if err != nil {
			return fmt.Errorf("connection %d of %d: %w", i+1, l.accounts, err)
		}
		defer conn.Release()
	}
	return nil
}

func (l *pgLedger) Add(ctx context.Context, tx rm.Tx, account int, delta int64) error {
	_, err := l.source.Exec(ctx, tx, l.update, account, delta)
	return err
}

func (l *pgLedger) Balances(ctx context.Context) (balances []int64, err error) {
	err = l.pool.QueryRow(ctx, "SELECT array_agg(balance ORDER BY id) FROM "+l.table+" WHERE id < $1", l.accounts).Scan(&balances)
	if err == nil && len(balances) != l.accounts {
		err = fmt.Errorf("%s has %d of its %d rows", l.table, len(balances), l.accounts)
	}
	return balances, err
}

func (l *pgLedger) Prepared(ctx context.Context) (int, error) {
	names, err := l.holders(ctx)
	return len(names), err
}

func (l *pgLedger) holders(ctx context.Context) ([]string, error) {
	rows, err := l.pool.Query(ctx, holdersQuery, l.table)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

func (l *pgLedger) Close() error {
	l.pool.Close()
	return nil
}

// CreateTable checks a PostgreSQL server's settings and makes the ledger's table,
// whose name must be new. drop is not nil if the table may exist, even after an error.
func CreateTable(ctx context.Context, s Spec, accounts int) (drop func() error, err error) {
	if err := checkServer(ctx, s.URL); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tableTimeout)
	defer cancel()
	l, err := newPostgres(ctx, s, 1)
	if err != nil {
		return nil, err
	}
	// Pages with room keep every update on its row's own page.
	_, err = l.pool.Exec(ctx, fmt.Sprintf(`CREATE TABLE %[1]s (id int PRIMARY KEY, balance bigint NOT NULL) WITH (fillfactor = 10);
		INSERT INTO %[1]s SELECT generate_series(0, %[2]d), 0`, l.table, accounts-1))
	if _, refused := errors.AsType[*pgconn.PgError](err); refused {
		return nil, errors.Join(err, l.Close())
	}
	return l.drop, err
}

func checkServer(ctx context.Context, url string) error {
	ctx, cancel := context.WithTimeout(ctx, tableTimeout)
	defer cancel()
	r, err := postgres.Open(url)
	if err != nil {
		return err
	}
	defer r.Close()
	return r.(interface{ Check(context.Context) error }).Check(ctx)
}

// drop tries again and again, since a killed driver's PREPARE may be in flight.
func (l *pgLedger) drop() error {
	defer l.Close()
	ctx, cancel := context.WithTimeout(context.Background(), tableTimeout)
	defer cancel()
	for {
		err := l.tryDrop(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-time.After(dropPause):
		case <-ctx.Done():
			return fmt.Errorf("the table %s is left behind: %w", l.table, err)
		}
	}
}

func (l *pgLedger) tryDrop(ctx context.Context) error {
	names, err := l.holders(ctx)
	if err != nil {
		return err
	}
	for _, name := range names {
		xid, err := wire.ParseXID(name)
		if err != nil {
			return fmt.Errorf("somebody else's prepared transaction holds it: %w", err)
		}
		if _, err := l.pool.Exec(ctx, "ROLLBACK PREPARED '"+xid.String()+"'"); err != nil {
			return err
		}
	}
	_, err = l.pool.Exec(ctx, "SET LOCAL lock_timeout = '1s'; DROP TABLE IF EXISTS "+l.table)
	return err
}
