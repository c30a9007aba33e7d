// A module of its own is made of this file. It moves 5 from a to b, and prints the balances.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func main() {
	ctx := context.Background()
	cluster := must(client.Open(ctx, os.Args[1]))
	defer cluster.Close()
	a, b := must(kv.Open("a", os.Args[2])), must(kv.Open("b", os.Args[3]))
	var from, to int64
	if err := cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		from, to = must(a.Add(ctx, tx, "k", -5)), must(b.Add(ctx, tx, "k", 5))
		return nil
	}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(from, to)
}
