package resource

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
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
	// Open refuses the URLs whose passwords the driver's errors would disclose.
	checked, err := postgres.Open(url)
	if err != nil {
		return nil, err
	}
	checked.Close()
	conns, err := pgxpool.New(context.Background(), url)
	if err != nil {
		return nil, errors.New("the PostgreSQL URL is not valid")
	}
	return postgresSQL{conns, postgres.FromPool(name, conns)}, nil
}

func (postgresSQL) Check(script string) error { return sqlscript.Check(script) }

// Exec passes no arguments, so the script goes to the server whole, as a simple query.
func (p postgresSQL) Exec(ctx context.Context, tx rm.Tx, script string) error {
	_, err := p.pool.Exec(ctx, tx, script)
	return err
}

func (p postgresSQL) Close() { closeSoon(p.conns.Close) }
