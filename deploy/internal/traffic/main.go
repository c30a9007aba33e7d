// Command traffic is the application in the tests of containers. It serves the two
// resources of the client.toml that it is given, and transfers between them until
// its input ends. It prints a line "KIND KEY DETAIL" for each of these:
//
//	committed, aborted, unknown   a transfer of 1, to an account of its own
//	a resource's name             at the end, an account and its balance there
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvhook"
)

const (
	pause           = 25 * time.Millisecond
	timeout         = 5 * time.Second
	recoveryTimeout = time.Minute
)

func main() {
	if err := run(context.Background(), os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, path string) error {
	f, err := config.Load(path)
	if err != nil {
		return err
	}
	for _, r := range f.Resources {
		if err := serve(ctx, r); err != nil {
			return err
		}
	}
	ledgers, err := bank.OpenAll(ctx, path, "", 1)
	if err != nil {
		return err
	}
	cluster, err := client.Open(ctx, path)
	if err != nil {
		return err
	}
	defer cluster.Close()

	working, stop := context.WithCancel(ctx)
	go func() {
		defer stop()
		_, _ = io.Copy(io.Discard, os.Stdin) // an error ends the input too
	}()
	for i := 0; working.Err() == nil; i++ {
		key := fmt.Sprint("k", i)
		err := cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return ledgers.Move(ctx, tx, key, 1) }, client.Timeout(timeout))
		fmt.Printf("%s %s %q\n", bank.Outcome(err), key, fmt.Sprint(err))
		time.Sleep(pause)
	}
	return printBalances(ctx, ledgers)
}

// serve runs a resource in this process, since `pcnode kv` serves only loopback.
func serve(ctx context.Context, r config.Resource) error {
	u, err := url.Parse(r.Value)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", u.Host)
	if err != nil {
		return err
	}
	secret, _ := u.User.Password()
	go func() {
		log.Fatal(kvhook.Serve(ctx, l, filepath.Join(os.TempDir(), r.Name), []byte(secret), slog.Default()))
	}()
	return nil
}

// printBalances first waits until no branch is prepared, so that the balances are final.
func printBalances(ctx context.Context, ledgers bank.Ledgers) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	for ; ; time.Sleep(pause) {
		prepared, err := ledgers.Prepared(ctx)
		if err != nil {
			return fmt.Errorf("waiting until no branch is prepared: %w", err)
		}
		if len(prepared) == 0 {
			break
		}
	}
	for _, l := range ledgers {
		if err := l.Scan(ctx, "", func(key string, balance int64) error {
			_, err := fmt.Println(l.Name(), key, balance)
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}
