// Command transfer moves 100 from account 1 in one PostgreSQL database to account 1
// in another. Each has the table accounts (id, balance), and the cluster knows them
// as a and b.
//
//	go run ./examples/transfer cluster/client.toml "$A" "$B"
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: transfer CLIENT.TOML URL-OF-A URL-OF-B")
	}
	switch err := run(context.Background(), os.Args[1], os.Args[2], os.Args[3]); {
	case err == nil:
		fmt.Println("committed")
	case errors.Is(err, client.ErrUnknown):
		log.Fatalf("do not try again before you have looked at the balances: %v", err)
	default:
		log.Fatalf("nothing has changed: %v", err)
	}
}

func run(ctx context.Context, configPath, urlA, urlB string) error {
	poolA, err := pgxpool.New(ctx, urlA)
	if err != nil {
		return err
	}
	defer poolA.Close()
	poolB, err := pgxpool.New(ctx, urlB)
	if err != nil {
		return err
	}
	defer poolB.Close()
	cluster, err := client.Open(ctx, configPath)
	if err != nil {
		return err
	}
	defer cluster.Close()

	a, b := postgres.FromPool("a", poolA), postgres.FromPool("b", poolB)
	return cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		if err := add(ctx, tx, a, -100); err != nil {
			return err
		}
		return add(ctx, tx, b, 100)
	})
}

// add checks the count of rows, because to a database an UPDATE that matches none is no error.
func add(ctx context.Context, tx *client.Tx, db *postgres.Pool, amount int) error {
	tag, err := db.Exec(ctx, tx, "UPDATE accounts SET balance = balance + $1 WHERE id = 1", amount)
	if err == nil && tag.RowsAffected() != 1 {
		return errors.New("there is no such account")
	}
	return err
}
