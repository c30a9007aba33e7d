// Command voucher redeems vouchers, as RFC 3506 has it, between two services with a
// PostgreSQL database each. The holder has the vouchers, and the collector records
// those that it has taken. A voucher is redeemed at most once, and both agree on it,
// whichever of them crashes.
//
// The nodes know the holder's database as vouchers. The collector keeps its own.
//
//	pcnode dev --dir cluster --resource vouchers="$HOLDER_DB"
//	go run ./examples/voucher collector cluster/client.toml "$COLLECTOR_DB" 127.0.0.1:8082
//	go run ./examples/voucher holder cluster/client.toml "$HOLDER_DB" 127.0.0.1:8081 http://127.0.0.1:8082
//	curl -X PUT 127.0.0.1:8081/vouchers/lunch
//	curl -X POST 127.0.0.1:8081/vouchers/lunch/redeem
//
// Neither service authenticates its callers, as a real one must.
package main

import (
	"context"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/client"
)

const usage = `usage: voucher holder    CLIENT.TOML DATABASE-URL LISTEN COLLECTOR-URL
       voucher collector CLIENT.TOML DATABASE-URL LISTEN`

func main() {
	args := os.Args[1:]
	isHolder, isCollector := len(args) == 5 && args[0] == "holder", len(args) == 4 && args[0] == "collector"
	if !isHolder && !isCollector {
		log.Fatal(usage)
	}
	ctx := context.Background()
	cluster, err := client.Open(ctx, args[1])
	if err != nil {
		log.Fatal(err)
	}
	pool, err := pgxpool.New(ctx, args[2])
	if err != nil {
		log.Fatal(err)
	}
	server := http.Server{Addr: args[3], ReadHeaderTimeout: 10 * time.Second}
	if isHolder {
		server.Handler, err = holder(ctx, cluster, pool, args[4])
	} else {
		server.Handler, err = collector(ctx, cluster, pool, args[2])
	}
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(server.ListenAndServe())
}
