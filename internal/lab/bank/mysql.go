package bank

import (
	"context"
	"database/sql"
	"errors"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
)

type mysqlLedger struct {
	rm.Resource
	source *mysql.DB
	pool   *sql.DB
	table  string // quoted
}

func openMySQL(s Spec, conns int) (Ledger, error) {
	resource, err := mysql.Open(s.URL)
	if err != nil {
		return nil, err
	}
	pool, err := mysqlurl.Open(s.URL)
	if err != nil {
		return nil, errors.Join(err, resource.Close())
	}
	pool.SetMaxOpenConns(conns)
	pool.SetMaxIdleConns(conns)
	return &mysqlLedger{resource, mysql.FromDB(s.Name, pool), pool, "`" + strings.ReplaceAll(s.Table, "`", "``") + "`"}, nil
}

func (l *mysqlLedger) Name() string { return l.source.Name() }

func (l *mysqlLedger) Add(ctx context.Context, tx rm.Tx, key string, delta int64) error {
	_, err := l.source.Exec(ctx, tx, l.add(), key, delta, delta)
	return err
}

func (l *mysqlLedger) add() string {
	return "INSERT INTO " + l.table + " VALUES (?, ?) ON DUPLICATE KEY UPDATE value = value + ?"
}

func (l *mysqlLedger) RunScript(ctx context.Context, s Script, keys []string, delta int64) error {
	conn, err := l.pool.Conn(ctx)
	if err != nil {
		return err
	}
	exec := func(sql string, args ...any) error {
		_, err := conn.ExecContext(ctx, sql, args...)
		return err
	}
	if err := s.run(func(sql string) error { return exec(sql) }, func(key string) error { return exec(l.add(), key, delta, delta) }, keys); err != nil {
		sqlconn.NewLoan(conn).Discard()
		return err
	}
	return conn.Close()
}

func (l *mysqlLedger) Scan(ctx context.Context, prefix string, each func(string, int64) error) error {
	rows, err := l.pool.QueryContext(ctx, "SELECT name, value FROM "+l.table+" WHERE LEFT(name, ?) = ?", len(prefix), prefix)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var key string
		var value int64
		if err := rows.Scan(&key, &value); err != nil {
			return err
		}
		if err := each(key, value); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (l *mysqlLedger) Create(ctx context.Context) error {
	_, err := l.pool.ExecContext(ctx, "CREATE TABLE "+l.table+" (name VARBINARY(255) PRIMARY KEY, value BIGINT NOT NULL) ENGINE=InnoDB")
	return err
}

func (l *mysqlLedger) Drop(ctx context.Context) error {
	_, err := l.pool.ExecContext(ctx, "DROP TABLE IF EXISTS "+l.table)
	return err
}

func (l *mysqlLedger) Close() error { return errors.Join(l.pool.Close(), l.Resource.Close()) }
