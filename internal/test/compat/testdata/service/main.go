// Command service is an application that the tests link with each version of the SDK, so
// it may use only what the oldest of them exports. It prints its URL, and serves:
//
//	/transfer?key=K   writes -1 under the key in resource a and 1 in b, in one transaction
//	   &via=URL       has the service at URL write to b, by joining
//	   &confirm=URL   then asks URL?id=ID, and aborts unless that answers 200
//	/credit?key=K     joins the caller's transaction, and writes 1 in b
package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/url"
	"strings"

	driver "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

var (
	configPath = flag.String("config", "", "the cluster's client.toml")
	table      = flag.String("table", "", "the table to write to")
	debitURL   = flag.String("a", "", "the URL of resource a")
	creditURL  = flag.String("b", "", "the URL of the resource to credit")
	creditName = flag.String("name", "b", "the name of the resource to credit")
	keep       = flag.Bool("keep", false, "keep the resource to credit, which must be PostgreSQL")
)

// A ledger inserts a row as part of a transaction.
type ledger func(ctx context.Context, tx *client.Tx, key string, value int) error

type service struct {
	cluster       *client.Client
	debit, credit ledger
}

func main() {
	flag.Parse()
	ctx := context.Background()
	s := service{must(client.Open(ctx, *configPath)), open("a", *debitURL), open(*creditName, *creditURL)}
	if *keep {
		if err := s.cluster.Keep(ctx, *creditName, must(postgres.Open(*creditURL))); err != nil {
			log.Fatal(err)
		}
	}
	http.HandleFunc("/transfer", s.transfer)
	http.Handle("/credit", s.cluster.Handler(http.HandlerFunc(s.join)))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Printf("http://%s\n", listener.Addr())
	log.Fatal(http.Serve(listener, nil))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func open(name, address string) ledger {
	if !strings.HasPrefix(address, "mysql:") {
		pool := postgres.FromPool(name, must(pgxpool.New(context.Background(), address)))
		return func(ctx context.Context, tx *client.Tx, key string, value int) error {
			_, err := pool.Exec(ctx, tx, "INSERT INTO "+*table+" VALUES ($1, $2)", key, value)
			return err
		}
	}
	u, cfg := must(url.Parse(address)), driver.NewConfig()
	cfg.Net, cfg.Addr, cfg.User, cfg.DBName = "tcp", u.Host, u.User.Username(), strings.TrimPrefix(u.Path, "/")
	cfg.Passwd, _ = u.User.Password()
	db := mysql.FromDB(name, sql.OpenDB(must(driver.NewConnector(cfg))))
	return func(ctx context.Context, tx *client.Tx, key string, value int) error {
		_, err := db.Exec(ctx, tx, "INSERT INTO "+*table+" VALUES (?, ?)", key, value)
		return err
	}
}

func (s service) transfer(w http.ResponseWriter, r *http.Request) {
	var result struct{ ID, Outcome, Error string }
	err := s.cluster.Run(r.Context(), func(ctx context.Context, tx *client.Tx) (err error) {
		result.ID = tx.ID()
		key := r.FormValue("key")
		if err := s.debit(ctx, tx, key, -1); err != nil {
			return err
		}
		if via := r.FormValue("via"); via != "" {
			err = get(ctx, client.Transport(nil), via+"/credit?key="+url.QueryEscape(key))
		} else {
			err = s.credit(ctx, tx, key, 1)
		}
		if confirm := r.FormValue("confirm"); err == nil && confirm != "" {
			err = get(ctx, http.DefaultTransport, confirm+"?id="+tx.ID())
		}
		return err
	})
	switch {
	case err == nil:
		result.Outcome = "committed"
	case errors.Is(err, client.ErrAborted):
		result.Outcome, result.Error = "aborted", err.Error()
	default:
		result.Outcome, result.Error = "unknown", err.Error()
	}
	if err := json.NewEncoder(w).Encode(result); err != nil {
		log.Print(err)
	}
}

func (s service) join(w http.ResponseWriter, r *http.Request) {
	if err := s.credit(r.Context(), client.FromContext(r.Context()), r.FormValue("key"), 1); err != nil {
		log.Print(err)
		http.Error(w, "no credit", http.StatusInternalServerError)
	}
}

func get(ctx context.Context, transport http.RoundTripper, address string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	resp, err := (&http.Client{Transport: transport}).Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return errors.New(resp.Status)
	}
	return nil
}
