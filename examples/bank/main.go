// Command bank moves money between a customer's checking account, in PostgreSQL, and
// savings account, in MariaDB. A negative amount moves it back. Each database has
//
//	CREATE TABLE accounts (customer varchar(64) PRIMARY KEY, balance bigint NOT NULL)
//
// and the cluster knows them as checking and savings.
//
//	export CHECKING_URL=postgres://app@localhost/bank SAVINGS_DSN='app@tcp(localhost)/bank'
//	go run ./examples/bank cluster/client.toml alice 100
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"

	_ "github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

var errRefused = errors.New("no such account, or too little in it")

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: bank CLIENT.TOML CUSTOMER AMOUNT")
	}
	amount, err := strconv.ParseInt(os.Args[3], 10, 32)
	if err != nil || amount == 0 {
		log.Fatal("the amount must be a whole number of 32 bits, and not 0")
	}
	switch err := run(context.Background(), os.Args[1], os.Args[2], amount); {
	case err == nil:
		fmt.Println("committed")
	case errors.Is(err, client.ErrUnknown):
		log.Fatalf("do not try again before you have looked at the balances: %v", err)
	default:
		log.Fatalf("nothing has changed: %v", err)
	}
}

func run(ctx context.Context, configPath, customer string, amount int64) error {
	pg, err := sql.Open("pgx", os.Getenv("CHECKING_URL"))
	if err != nil {
		return err
	}
	defer pg.Close()
	maria, err := sql.Open("mysql", os.Getenv("SAVINGS_DSN"))
	if err != nil {
		return err
	}
	defer maria.Close()
	cluster, err := client.Open(ctx, configPath)
	if err != nil {
		return err
	}
	defer cluster.Close()

	checking, savings := postgres.FromDB("checking", pg), mysql.FromDB("savings", maria)
	// Checking comes first whichever way the money goes, so transfers cannot deadlock.
	return cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		err := changedOne(checking.Exec(ctx, tx,
			"UPDATE accounts SET balance = balance - $1 WHERE customer = $2 AND balance >= $1", amount, customer))
		if err != nil {
			return fmt.Errorf("checking: %w", err)
		}
		err = changedOne(savings.Exec(ctx, tx,
			"UPDATE accounts SET balance = balance + ? WHERE customer = ? AND balance >= ?", amount, customer, -amount))
		if err != nil {
			return fmt.Errorf("savings: %w", err)
		}
		return nil
	})
}

func changedOne(result sql.Result, err error) error {
	if err != nil {
		return err
	}
	n, err := result.RowsAffected()
	if err == nil && n != 1 {
		return errRefused
	}
	return err
}
