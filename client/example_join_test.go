package client_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

// printBalance reads in a transaction, which waits for the lock: a service that
// joined may apply the outcome a moment after Run has returned.
func printBalance(ctx context.Context, cluster *client.Client, database *kv.Store, account string) {
	err := cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		balance, err := database.Add(ctx, tx, account, 0)
		fmt.Println("balance:", balance)
		return err
	})
	if err != nil {
		fmt.Println(err)
	}
}

func ExampleClient_Join() {
	ctx := context.Background()
	cluster, checking, savings, closeAll := connect(ctx)
	defer closeAll()

	// This would run in another process, behind any kind of remote call.
	deposit := func(ctx context.Context, token string) (receipt string, err error) {
		return cluster.Join(ctx, token, func(ctx context.Context, tx *client.Tx) error {
			_, err := savings.Add(ctx, tx, "account 3", 20)
			return err
		})
	}

	fmt.Println(cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		if _, err := checking.Add(ctx, tx, "account 3", -20); err != nil {
			return err
		}
		token, err := tx.Token()
		if err != nil {
			return err
		}
		receipt, err := deposit(ctx, token)
		if err != nil {
			return err
		}
		return tx.Include(receipt)
	}))
	printBalance(ctx, cluster, savings, "account 3")
	// Output:
	// <nil>
	// balance: 20
}

func ExampleClient_Handler() {
	ctx := context.Background()
	cluster, checking, savings, closeAll := connect(ctx)
	defer closeAll()

	service := httptest.NewServer(cluster.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := savings.Add(r.Context(), client.FromContext(r.Context()), "account 4", 30); err != nil {
			http.Error(w, "no deposit", http.StatusInternalServerError)
		}
	})))
	defer service.Close()

	caller := &http.Client{Transport: client.Transport(nil)}
	fmt.Println(cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		if _, err := checking.Add(ctx, tx, "account 4", -30); err != nil {
			return err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, service.URL, nil)
		if err != nil {
			return err
		}
		resp, err := caller.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return errors.New(resp.Status)
		}
		return nil
	}))
	printBalance(ctx, cluster, savings, "account 4")
	// Output:
	// <nil>
	// balance: 30
}

func ExampleClient_Keep() {
	ctx := context.Background()
	// The nodes have no URL for this database.
	private, err := kv.Open("private", os.Getenv("PRIVATE_URL"))
	if err != nil {
		panic(err)
	}
	defer private.Close()
	cluster, _, _, closeAll := connect(ctx)
	defer closeAll()

	if err := cluster.Keep(ctx, "private", private); err != nil {
		panic(err)
	}
	fmt.Println(cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		_, err := private.Add(ctx, tx, "account 5", 40)
		return err
	}))
	printBalance(ctx, cluster, private, "account 5")
	// Output:
	// <nil>
	// balance: 40
}
