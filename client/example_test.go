package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

// connect opens the cluster and two built-in resources. The PostgreSQL resource is
// used in the same way: see examples/transfer.
func connect(ctx context.Context) (cluster *client.Client, checking, savings *kv.Store, closeAll func()) {
	cluster, err1 := client.Open(ctx, os.Getenv("PCNODE_CONFIG"))
	checking, err2 := kv.Open("checking", os.Getenv("CHECKING_URL"))
	savings, err3 := kv.Open("savings", os.Getenv("SAVINGS_URL"))
	if err := errors.Join(err1, err2, err3); err != nil {
		panic(err)
	}
	return cluster, checking, savings, func() { cluster.Close(); checking.Close(); savings.Close() }
}

func ExampleClient_Run() {
	ctx := context.Background()
	cluster, checking, savings, closeAll := connect(ctx)
	defer closeAll()

	errOverdrawn := errors.New("overdrawn")
	for range 2 {
		err := cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
			if _, err := savings.Add(ctx, tx, "account 1", 70); err != nil {
				return err
			}
			left, err := checking.Add(ctx, tx, "account 1", -70)
			if err == nil && left < -100 {
				return errOverdrawn
			}
			return err
		})
		switch {
		case err == nil:
			fmt.Println("committed")
		case errors.Is(err, client.ErrAborted):
			fmt.Println("aborted; overdrawn:", errors.Is(err, errOverdrawn))
		case errors.Is(err, client.ErrUnknown):
			fmt.Println("unknown: the nodes will do all of it or none")
		}
	}
	fmt.Println(savings.Get(ctx, "account 1"))
	// Output:
	// committed
	// aborted; overdrawn: true
	// 70 <nil>
}

func ExampleClient_Begin() {
	ctx := context.Background()
	cluster, checking, savings, closeAll := connect(ctx)
	defer closeAll()

	transfer := func() error {
		tx, err := cluster.Begin(ctx, client.Timeout(20*time.Second))
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it changes nothing after Commit
		if _, err := checking.Add(ctx, tx, "account 2", -5); err != nil {
			return err
		}
		if _, err := savings.Add(ctx, tx, "account 2", 5); err != nil {
			return err
		}
		return tx.Commit(ctx)
	}
	fmt.Println(transfer())
	fmt.Println(savings.Get(ctx, "account 2"))
	// Output:
	// <nil>
	// 5 <nil>
}
