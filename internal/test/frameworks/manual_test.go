package frameworks

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/client/clienttest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// readmeTransfer is the code that the README begins with.
func readmeTransfer(ctx context.Context, cluster *client.Client, pgDB, mariaDB *sql.DB) error {
	orders := postgres.FromDB("a", pgDB).SQL() // a *sql.DB, to use wherever you used pgDB
	billing := mysql.FromDB("b", mariaDB).SQL()

	err := cluster.Run(ctx, func(ctx context.Context, _ *client.Tx) error {
		err := changedOne(orders.ExecContext(ctx, "UPDATE accounts SET balance = balance - 100 WHERE id = 1"))
		if err != nil {
			return err
		}
		return changedOne(billing.ExecContext(ctx, "UPDATE accounts SET balance = balance + 100 WHERE id = 1"))
	})
	return err
}

func changedOne(result sql.Result, err error) error {
	if err != nil {
		return err
	}
	if n, err := result.RowsAffected(); err != nil || n != 1 {
		return errors.Join(errors.New("there is no such account"), err)
	}
	return nil
}

// testReadme has databases of its own, since its table is not the rig's.
func testReadme(t *testing.T, r *rig) {
	pgURL, mariaURL := testenv.CreateRole(t, r.pgServer, "readme").URL(r.pgAddr), "mysql://bank:secret@"+r.mariaAddr+"/readme"
	pgDB, mariaDB := openPool(t, pg, pgURL), testenv.OpenMariaDB(t, mariaURL)
	for _, db := range []*sql.DB{pgDB, mariaDB} {
		must(t, errOf(db.Exec("CREATE TABLE accounts AS SELECT 1 AS id, 0 AS balance")))
	}
	cluster := clienttest.Start(t, map[string]string{"a": pgURL, "b": mariaURL})
	must(t, readmeTransfer(t.Context(), cluster.Client, pgDB, mariaDB))
	for db, want := range map[*sql.DB]int{pgDB: -100, mariaDB: 100} {
		var got int
		if must(t, db.QueryRow("SELECT balance FROM accounts").Scan(&got)); got != want {
			t.Errorf("a balance is %d, want %d", got, want)
		}
	}
}
