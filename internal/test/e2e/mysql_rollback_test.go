package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
)

func TestAnAbortThatLeavesWritesSaysSo(t *testing.T) {
	maria := testenv.StartMariaDB(t)
	pool := testenv.OpenMariaDB(t, maria.URL())
	for _, statement := range []string{
		"CREATE TABLE old (n INT) ENGINE=MyISAM", "CREATE TABLE new (n INT)", "CREATE USER teller IDENTIFIED BY 'teller'", "GRANT ALL ON app.* TO teller",
		"CREATE DATABASE other", "GRANT ALL ON other.* TO teller",
	} {
		_, err := pool.Exec(statement)
		must(t, err)
	}
	url := "mysql://teller:teller@" + maria.Addr() + "/"
	r := newRigWith(t, localcluster.Options{Nodes: 1, Resources: []config.Resource{{Name: "a", Value: url + "other"}, {Name: "b", Value: url + "app"}}})
	c, errWork := r.client(r.ClientConfig()), errors.New("the work failed")
	a, b := mysql.FromDB("a", testenv.OpenMariaDB(t, url+"other")), mysql.FromDB("b", testenv.OpenMariaDB(t, url+"app"))

	for _, table := range []string{"old", "new"} {
		write := func(ctx context.Context, tx *client.Tx) {
			_, err := b.Exec(ctx, tx, "INSERT INTO "+table+" VALUES (1)")
			must(t, err)
		}
		fail := func(ctx context.Context, tx *client.Tx) error { write(ctx, tx); return errWork }
		// b prepares, and a votes no.
		voteNo := func(ctx context.Context, tx *client.Tx) error {
			write(ctx, tx)
			_, _ = a.Exec(ctx, tx, "INSRT")
			return nil
		}
		join := func(work func(context.Context, *client.Tx) error) error {
			tx, err := c.Begin(r.ctx(), client.Timeout(never))
			must(t, err)
			defer tx.Rollback() //nolint:errcheck // it has no branch of its own
			token, err := tx.Token()
			must(t, err)
			_, err = c.Join(r.ctx(), token, work)
			return err
		}
		results := map[string]error{"Run": c.Run(r.ctx(), fail), "Commit": c.Run(r.ctx(), voteNo), "Join": join(fail), "Join's vote": join(voteNo)}

		tx, err := c.Begin(r.ctx(), client.Timeout(time.Minute))
		must(t, err)
		write(r.ctx(), tx)
		if err := tx.Rollback(); table == "old" || err != nil {
			results["Rollback"] = err
		}
		for call, err := range results {
			told := errors.Is(err, rm.ErrPartialRollback) && strings.Contains(err.Error(), "in resource b, some of its writes")
			if !errors.Is(err, client.ErrAborted) || told != (table == "old") || call == "Rollback" && !told {
				t.Errorf("after a write to %s, %s returns %v", table, call, err)
			}
		}
		r.execTellsOfLeftovers(table)
	}
	r.awaitNoDoubt()
}

func (r *rig) execTellsOfLeftovers(table string) {
	const line = "exec b=INSERT/**/%s/**/VALUES(1) a=INSRT"
	var result struct {
		Outcome string
		Partial []string `json:"partial_rollback"`
	}
	must(r.t, json.Unmarshal(r.spawn(r.ClientConfig(), fmt.Sprintf(line+" --json", table)).exits(1).stdout.Bytes(), &result))
	text := r.spawn(r.ClientConfig(), fmt.Sprintf(line, table)).exits(1, "aborted").stdout.String()
	stays := table == "old"
	if result.Outcome != "aborted" || slices.Equal(result.Partial, []string{"b"}) != stays || strings.Contains(text, "in resource b, some of its writes") != stays {
		r.t.Errorf("after a write to %s, exec says %+v and %q", table, result, text)
	}
}
