package main

import (
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const asService = "VOUCHER_TEST_AS_SERVICE"

// TestMain lets the test's own binary be the services.
func TestMain(m *testing.M) {
	if os.Getenv(asService) != "" {
		main()
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type service struct {
	*trapper
	db      *pgxpool.Pool // around the trapper
	listen  string
	args    []string
	log     *os.File
	process *proc.Process
}

func (s *service) start(t *testing.T) {
	var err error
	s.process, err = proc.Start(proc.Spec{Binary: os.Args[0], Args: s.args, Env: []string{asService + "=1", pcnodetest.RaceEnv}, Output: s.log})
	must(t, err)
	pcnodetest.Eventually(t, "the service listens", func() bool {
		if s.process.Exited() {
			t.Fatalf("the %s has exited: %v", s.args[0], s.process.Wait())
		}
		conn, err := net.Dial("tcp", s.listen)
		return err == nil && conn.Close() == nil
	})
}

// A rig is three nodes and the two services, each a process, and two databases.
type rig struct {
	*localcluster.Cluster
	holder, collector *service
}

func newRig(t *testing.T) *rig {
	server := testenv.StartPostgres(t)
	block, err := ports.Reserve()
	must(t, err)
	t.Cleanup(block.Release)
	r := &rig{Cluster: pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: []config.Resource{{Name: "vouchers", Value: server.URL()}}})}

	start := func(role, database, listen string, more ...string) *service {
		s := &service{trapper: newTrapper(t, server.Addr()), listen: listen}
		u, err := url.Parse(server.URL())
		must(t, err)
		u.Path = database
		s.db, err = pgxpool.New(t.Context(), u.String())
		must(t, err)
		t.Cleanup(s.db.Close)
		// Beside the nodes' logs, it is shown after a failure and searched for data races.
		s.log, err = os.Create(filepath.Join(filepath.Dir(r.ClientConfig()), role+".log"))
		must(t, err)
		// The trapper must see the text of every statement.
		u.Host, u.RawQuery = s.address, "sslmode=disable&default_query_exec_mode=simple_protocol"
		s.args = append([]string{role, r.ClientConfig(), u.String(), listen}, more...)
		s.start(t)
		t.Cleanup(func() { s.process.Kill(); s.log.Close() })
		return s
	}
	r.holder = start("holder", "postgres", block.Address(1), "http://"+block.Address(2))
	_, err = r.holder.db.Exec(t.Context(), "CREATE DATABASE collector")
	must(t, err)
	r.collector = start("collector", "collector", block.Address(2))
	return r
}

// ask returns the holder's status, or 0 if it gave none.
func (r *rig) ask(t *testing.T, method, path string) int {
	req, err := http.NewRequestWithContext(pcnodetest.Context(t), method, "http://"+r.holder.listen+path, nil)
	if err != nil {
		return 0
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0
	}
	defer resp.Body.Close()
	return resp.StatusCode
}

// issue makes a voucher. Each call of redeem starts a redemption of it.
func (r *rig) issue(t *testing.T, id string) (redeem func() <-chan int) {
	path := "/vouchers/" + url.PathEscape(id)
	if status := r.ask(t, http.MethodPut, path); status != http.StatusOK {
		t.Fatalf("issuing gives status %d", status)
	}
	return func() <-chan int {
		status := make(chan int, 1)
		go func() { status <- r.ask(t, http.MethodPost, path+"/redeem") }()
		return status
	}
}

func (s *service) count(t *testing.T, from string, args ...any) (n int) {
	must(t, s.db.QueryRow(t.Context(), "SELECT count(*) FROM "+from, args...).Scan(&n))
	return n
}

// redeemed waits until nothing is prepared, and fails unless both sides agree.
func (r *rig) redeemed(t *testing.T, id string) bool {
	t.Helper()
	pcnodetest.Eventually(t, "nothing is prepared", func() bool { return r.holder.count(t, "pg_prepared_xacts") == 0 })
	given := r.holder.count(t, "vouchers WHERE id = $1 AND state = 'redeemed'", id)
	if taken := r.collector.count(t, "redemptions WHERE voucher = $1", id); taken != given {
		t.Fatalf("the holder has redeemed it %d times, and the collector has taken it %d times", given, taken)
	}
	return given == 1
}
