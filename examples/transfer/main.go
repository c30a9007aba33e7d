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
		if _, err := a.Exec(ctx, tx, "UPDATE accounts SET balance = balance - $1 WHERE id = 1", 100); err != nil {
			return err
		}
		_, err := b.Exec(ctx, tx, "UPDATE accounts SET balance = balance + $1 WHERE id = 1", 100)
		return err
	})
}
