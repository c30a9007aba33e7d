package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
	"github.com/paxoscommit/paxoscommit/wire"
)

// wantOutcome checks that err matches kind and not the other outcome, and says the text. A nil
// kind stands for an error that matches neither.
func wantOutcome(t *testing.T, err, kind error, text string) {
	t.Helper()
	for _, outcome := range []error{client.ErrAborted, client.ErrUnknown} {
		if err == nil || errors.Is(err, outcome) != errors.Is(kind, outcome) || !strings.Contains(err.Error(), text) {
			t.Fatalf("got %v, want %v and %q", err, kind, text)
		}
	}
}

// unknownMove returns the id of a move whose result was unknown, because its client's network
// lost every request for a recovery, and either the votes or the answers to them. That client
// stays connected, so the nodes have no reason to decide before somebody asks.
func (f *fixture) unknownMove(votesArrive bool) string {
	file, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	must(f.t, err)
	ctx, giveUp := context.WithCancel(f.ctx)
	defer giveUp()
	var accepted atomic.Int32
	cfg := client.Config{TokenFile: file.TokenFile}
	for _, n := range file.Nodes {
		var answered atomic.Bool
		toNode := func(m wire.Message) bool {
			_, vote := m.(wire.Phase2a)
			_, recovery := m.(wire.Recover)
			if vote && !votesArrive {
				giveUp()
			}
			return !recovery && (!vote || votesArrive)
		}
		toClient := func(m wire.Message) bool {
			_, answer := m.(wire.Phase2b)
			if answer && !answered.Swap(true) && int(accepted.Add(1)) == len(file.Nodes) {
				giveUp()
			}
			_, decided := m.(wire.Decided)
			return !answer && !decided
		}
		cfg.Nodes = append(cfg.Nodes, pcnodetest.Proxy(f.t, n.Address, func(context.Context) (faultnet.Filter, faultnet.Filter) {
			return pcnodetest.FilterMessages(toNode), pcnodetest.FilterMessages(toClient)
		}).Addr())
	}
	lossy, err := client.Dial(f.ctx, cfg)
	must(f.t, err)
	f.t.Cleanup(func() { lossy.Close() })
	err = lossy.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return f.move(ctx, tx) }, client.Timeout(time.Hour))
	wantOutcome(f.t, err, client.ErrUnknown, "")
	e, _ := errors.AsType[*client.Error](err)
	return e.ID
}

func TestOutcomeFindsThatAnUnknownCommitted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id := f.unknownMove(true)
	must(t, f.Outcome(f.ctx, id))
	if moved := f.moved(); moved != 1 {
		t.Errorf("%d has moved", moved)
	}
	must(t, f.Outcome(f.ctx, id))
}

func TestOutcomeFindsThatAnUnknownAborted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	id := f.unknownMove(false)
	f.wantAborted(f.Outcome(f.ctx, id), id)
	f.wantAborted(f.Outcome(f.ctx, id), id)
}

func TestOutcomeAbortsALiveTransaction(t *testing.T) {
	f := newFixture(t)
	f.wantAborted(f.run(f.ctx, func(ctx context.Context, tx *client.Tx) error {
		must(t, f.move(ctx, tx))
		wantOutcome(t, f.Outcome(ctx, tx.ID()), client.ErrAborted, tx.ID())
		return nil
	}), "at the request of the shared token")
}

func TestOutcomeRefusesIDsOfNoTransactionHere(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	tx, err := f.Begin(f.ctx)
	must(t, err)
	must(t, tx.Rollback())
	changed := func(change func(*wire.TxID)) string {
		id, err := wire.ParseTxID(tx.ID())
		must(t, err)
		change(&id)
		return id.String()
	}
	for id, want := range map[string]string{
		"":             "not a transaction id",
		tx.ID() + ".1": "not a transaction id",
		changed(func(id *wire.TxID) { id.Cluster ^= 1 }):       "belongs to cluster",
		changed(func(id *wire.TxID) { id.Epoch++ }):            "is of epoch 2",
		changed(func(id *wire.TxID) { id.StartMs += 1 << 40 }): "further ahead",
	} {
		wantOutcome(t, f.Outcome(f.ctx, id), nil, want)
	}
}

// askNode posts to the HTTP API of a cluster's first node, and decodes the answer.
func askNode(t *testing.T, c *localcluster.Cluster, path, body string, answer any) {
	file, err := config.Load(c.ClientConfig())
	must(t, err)
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, file.URL(file.Nodes[0])+"/v1/transactions"+path, strings.NewReader(body))
	must(t, err)
	req.Header.Set("Authorization", "Bearer "+string(file.Token))
	resp, err := http.DefaultClient.Do(req)
	must(t, err)
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusBadRequest {
		t.Fatalf("POST %s: %s", path, resp.Status)
	}
	must(t, json.NewDecoder(resp.Body).Decode(answer))
}

// An outcomeSite is a cluster of its own, with a PostgreSQL database as the resource "a".
type outcomeSite struct {
	*client.Client
	ctx   context.Context
	nodes *localcluster.Cluster
	pool  *pgxpool.Pool
}

func TestOutcomeOnPostgres(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t)
	url := testenv.CreateRole(t, server, "app").URL(server.Addr())
	s := outcomeSite{ctx: pcnodetest.Context(t)}
	s.nodes = pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: []config.Resource{{Name: "a", Value: url}}})
	var err error
	s.Client, err = client.Open(s.ctx, s.nodes.ClientConfig())
	must(t, err)
	defer s.Close()
	s.pool, err = pgxpool.New(s.ctx, url)
	must(t, err)
	defer s.pool.Close()
	_, err = s.pool.Exec(s.ctx, "CREATE TABLE done (id text)")
	must(t, err)

	t.Run("one phase", s.onePhase)
	t.Run("HTTP callers", s.httpCallers)
	t.Run("no majority", s.noMajority)
	t.Run("forgotten", s.forgotten)
}

// commit returns the id of a transaction that has committed a row.
func (s outcomeSite) commit(t *testing.T, opts ...client.TxOption) (id string) {
	must(t, s.Run(s.ctx, func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		_, err := postgres.FromPool("a", s.pool).Exec(ctx, tx, "INSERT INTO done VALUES ($1)", id)
		return err
	}, opts...))
	return id
}

func (s outcomeSite) onePhase(t *testing.T) {
	id := s.commit(t, client.OnePhase())
	for range 2 { // the second call finds the abort that the first has had chosen
		wantOutcome(t, s.Outcome(s.ctx, id), client.ErrUnknown, "one phase")
	}
}

func (s outcomeSite) httpCallers(t *testing.T) {
	for _, commits := range []bool{true, false} {
		var tx struct {
			ID, Outcome string
			Branches    []struct{ Begin, Prepare []string }
		}
		askNode(t, s.nodes, "", `{"resources":["a"],"timeout":"1h"}`, &tx)
		work := strings.Join(tx.Branches[0].Begin, ";") + "; LOCK done; INSERT INTO done VALUES ('" + tx.ID + "');"
		_, err := s.pool.Exec(s.ctx, work+strings.Join(tx.Branches[0].Prepare, ";"))
		must(t, err)
		if commits {
			askNode(t, s.nodes, "/"+tx.ID+"/commit", "", &tx)
			must(t, s.Outcome(s.ctx, tx.ID))
		} else {
			wantOutcome(t, s.Outcome(s.ctx, tx.ID), client.ErrAborted, tx.ID)
		}
		// The table's lock holds this query until the branch is finished.
		var written bool
		must(t, s.pool.QueryRow(s.ctx, "SELECT EXISTS (SELECT FROM done WHERE id = $1)", tx.ID).Scan(&written))
		if written != commits {
			t.Errorf("committed is %v, and written is %v", commits, written)
		}
	}
}

func (s outcomeSite) noMajority(t *testing.T) {
	// No node hears of this transaction, so the one that is left cannot know its outcome.
	tx, err := s.Begin(s.ctx)
	must(t, err)
	must(t, tx.Rollback())
	id := tx.ID()
	s.nodes.Node(0).Kill()
	s.nodes.Node(1).Kill()
	pcnodetest.Eventually(t, "the client notices", func() bool {
		ctx, cancel := context.WithTimeout(s.ctx, 50*time.Millisecond)
		defer cancel()
		err := s.Outcome(ctx, id)
		wantOutcome(t, err, client.ErrUnknown, id)
		return errors.Is(err, client.ErrUnavailable) && errors.Is(err, context.DeadlineExceeded)
	})
	waiting := make(chan error)
	go func() { waiting <- s.Outcome(s.ctx, id) }()
	must(t, s.nodes.Start(s.ctx))
	wantOutcome(t, <-waiting, client.ErrAborted, id)
}

func (s outcomeSite) forgotten(t *testing.T) {
	id := s.commit(t, client.Timeout(2*time.Second))
	for i := range s.nodes.Len() {
		must(t, localcluster.Edit(s.nodes.NodeConfig(i), func(f *config.File) { f.Retention = 100 * time.Millisecond }))
		must(t, s.nodes.Restart(i))
	}
	var err error
	pcnodetest.Eventually(t, "the commit is forgotten", func() bool {
		err = s.Outcome(s.ctx, id)
		return err != nil
	})
	wantOutcome(t, err, client.ErrUnknown, "longer ago than the nodes keep outcomes")
	must(t, s.Close())
	wantOutcome(t, s.Outcome(s.ctx, id), client.ErrUnknown, "closed")
}
