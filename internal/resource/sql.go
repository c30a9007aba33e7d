package resource

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// SQL is a database that runs scripts inside transactions.
type SQL interface {
	// Check refuses, without connecting, a script that would leave the transaction.
	Check(script string) error
	// Exec runs any number of statements in tx's branch. Its errors name the resource.
	Exec(ctx context.Context, tx rm.Tx, script string) error
	// Close releases the connections.
	Close()
}

type postgresSQL struct {
	conns *pgxpool.Pool
	pool  *postgres.Pool
}

func openPostgresSQL(name, url string) (SQL, error) {
	config, _, err := pgurl.Parse(url)
	if err != nil {
		return nil, err
	}
	// By default the server takes a script to be in the database's own encoding.
	config.ConnConfig.RuntimeParams["client_encoding"] = "UTF8"
	conns, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return postgresSQL{conns, postgres.FromPool(name, conns)}, nil
}

func (postgresSQL) Check(script string) error { return sqlscript.CheckPostgres(script) }

// Exec passes no arguments, so the script goes to the server whole, as a simple query.
func (p postgresSQL) Exec(ctx context.Context, tx rm.Tx, script string) error {
	_, err := p.pool.Exec(ctx, tx, script)
	return err
}

func (p postgresSQL) Close() { closeSoon(p.conns.Close) }

type mysqlSQL struct {
	conns *sql.DB
	db    *mysql.DB
}

func openMySQLSQL(name, url string) (SQL, error) {
	conns, err := mysqlurl.Open(url)
	if err != nil {
		return nil, err
	}
	return mysqlSQL{conns, mysql.FromDB(name, conns)}, nil
}

func (mysqlSQL) Check(script string) error { return sqlscript.CheckMySQL(script) }

// Exec sends one statement at a time, so that a script may be larger than a packet,
// and so that the server refuses any text in which it sees more statements than Check did.
func (m mysqlSQL) Exec(ctx context.Context, tx rm.Tx, script string) error {
	conn, err := m.db.Conn(ctx, tx)
	if err != nil {
		return err
	}
	statements := sqlscript.SplitMySQL(script)
	for _, s := range statements {
		if _, err := conn.ExecContext(ctx, s.SQL); err != nil {
			if len(statements) > 1 {
				err = fmt.Errorf("%w (in the statement that begins on line %d)", err, s.Line)
			}
			return err
		}
	}
	return nil
}

func (m mysqlSQL) Close() { closeSoon(func() { m.conns.Close() }) }
