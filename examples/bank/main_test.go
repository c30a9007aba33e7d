package main

import (
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestTransfers(t *testing.T) {
	pg, maria := testenv.StartPostgres(t), testenv.StartMariaDB(t)
	cluster := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: []config.Resource{
		{Name: "checking", Value: pg.URL()}, {Name: "savings", Value: maria.URL()},
	}})
	u, err1 := url.Parse(maria.URL())
	checking, err2 := sql.Open("pgx", pg.URL())
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	defer checking.Close()
	t.Setenv("CHECKING_URL", pg.URL())
	t.Setenv("SAVINGS_DSN", fmt.Sprintf("%s@tcp(%s)%s", u.User, u.Host, u.Path))
	databases := [2]*sql.DB{checking, testenv.OpenMariaDB(t, maria.URL())}
	for _, db := range databases {
		_, err1 := db.Exec("CREATE TABLE accounts (customer varchar(64) PRIMARY KEY, balance bigint NOT NULL)")
		_, err2 := db.Exec("INSERT INTO accounts VALUES ('alice', 100)")
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
	}

	// Rivals each move the amount, as long as the money lasts.
	for _, c := range []struct {
		customer          string
		amount, committed int64
		balances          [2]int64
	}{
		{"alice", 30, 3, [2]int64{10, 190}},
		{"alice", -80, 2, [2]int64{170, 30}}, // those refused have already written to checking
		{"nobody", 1, 0, [2]int64{170, 30}},
	} {
		var rivals sync.WaitGroup
		var committed atomic.Int64
		for range 5 {
			rivals.Go(func() {
				if err := run(pcnodetest.Context(t), cluster.ClientConfig(), c.customer, c.amount); err == nil {
					committed.Add(1)
				} else if !errors.Is(err, errRefused) || !errors.Is(err, client.ErrAborted) {
					t.Error(err)
				}
			})
		}
		rivals.Wait()
		var balances [2]int64
		for i, db := range databases {
			if err := db.QueryRow("SELECT balance FROM accounts").Scan(&balances[i]); err != nil {
				t.Fatal(err)
			}
		}
		if committed.Load() != c.committed || balances != c.balances {
			t.Fatalf("%+v: %d committed, and the balances are %v", c, committed.Load(), balances)
		}
	}
}
