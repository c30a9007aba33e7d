// Command pcnode-bench-etcd is the driver of `pcnode bench` with etcd's client
// linked in, for the protocol 2pc-etcd. It is a module of its own so that pcnode
// does not depend on etcd. The benchmark looks for it beside pcnode and on the
// PATH, and inside a checkout builds it unasked.
//
//	go -C bench/etcd build -o ../../bin/ ./cmd/pcnode-bench-etcd
package main

import (
	"context"
	"fmt"
	"os"

	"github.com/paxoscommit/paxoscommit/bench/internal/driver"
)

func main() {
	if err := driver.Main(context.Background(), os.Stdout, open); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
