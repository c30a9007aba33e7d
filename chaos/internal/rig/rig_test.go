package rig

import (
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, databases ...config.Resource) *Rig {
	t.Helper()
	dir := t.TempDir()
	log, err := history.Create(filepath.Join(dir, "history"))
	must(t, err)
	t.Cleanup(func() { log.Close() })
	r, err := Start(t.Context(), Options{Binary: pcnodetest.Binary(t), Dir: dir, Nodes: 1, Databases: databases, History: log, Say: t.Logf})
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			r.Close()
		}
	})
	return r
}

// strand leaves a transfer prepared on both sides, where no node can see it.
func strand(t *testing.T, r *Rig) {
	t.Helper()
	if !r.Apps[0].Traffic.Halt(pcnodetest.Context(t), bank.BeforeVotes) {
		t.Fatal("no transfer halted")
	}
	Kill(r.Nodes[0], &r.Apps[0].Program)
}

func TestADeathThatNoFaultAskedForIsAViolation(t *testing.T) {
	r := start(t)
	Kill(&r.Apps[0].Program)
	for m, signal := range map[*Program]syscall.Signal{r.Nodes[0]: syscall.SIGTERM, &r.Apps[1].Program: syscall.SIGKILL, r.BuiltIns[0]: syscall.SIGKILL} {
		m.Process().Signal(signal)
		<-m.Process().Done()
	}
	must(t, r.Close())
	var blamed []string
	for _, v := range r.Violations() {
		blamed = append(blamed, string(v.Check)+" "+strings.Fields(v.Detail)[0])
	}
	if slices.Sort(blamed); !slices.Equal(blamed, []string{"process app2", "process kv-checking", "process n1"}) {
		t.Errorf("the violations are %v", r.Violations())
	}
}

func TestACallForARepairIsAViolationAfterARestartToo(t *testing.T) {
	r := start(t)
	log, err := r.openLog(r.Nodes[0].Name)
	must(t, err)
	defer log.Close()
	slog.New(slog.NewJSONHandler(log, nil)).Error("a branch is held", "repair", "close the case")
	r.Nodes[0].Start(t.Context())
	must(t, r.Close())
	if found := r.Violations(); len(found) != 1 || found[0].Check != audit.Damage {
		t.Errorf("the violations are %v", found)
	}
}

func TestAClusterThatDoesNotFinishIsFoundOut(t *testing.T) {
	r := start(t)
	strand(t, r)
	for _, server := range r.BuiltIns {
		server.Process().Freeze() // so that the node finishes nothing before it is frozen
	}
	r.Nodes[0].Start(t.Context())
	r.Nodes[0].Process().Freeze()
	for _, app := range r.Apps {
		Kill(&app.Program)
	}
	for _, server := range r.BuiltIns {
		server.Process().Thaw()
	}
	books, err := r.Settle(t.Context(), 100*time.Millisecond)
	must(t, err)
	Kill(r.Nodes[0])
	must(t, r.Close())
	if found := r.Violations(); len(found) != 2 || found[0].Check != audit.Liveness || !strings.Contains(found[1].Detail, "still prepared") {
		t.Errorf("the violations are %v", found)
	}
	for _, name := range builtInNames {
		if len(books[name].Prepared) == 0 {
			t.Errorf("nothing is prepared in %s", name)
		}
	}
}

func TestCloseLeavesADatabaseAsItWas(t *testing.T) {
	url := testenv.StartPostgres(t).URL()
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	defer conn.Close(t.Context())
	contents := func() []string {
		rows, _ := conn.Query(t.Context(), "SELECT gid FROM pg_prepared_xacts UNION ALL SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' ORDER BY 1")
		names, err := pgx.CollectRows(rows, pgx.RowTo[string])
		must(t, err)
		return names
	}
	_, err = conn.Exec(t.Context(), "CREATE TABLE theirs (n int)")
	must(t, err)
	_, err = conn.Exec(t.Context(), "BEGIN; INSERT INTO theirs VALUES (1); PREPARE TRANSACTION 'pc-abc-1-1-1-s1-1.1'")
	must(t, err)
	before := contents()

	r := start(t, config.Resource{Name: "a", Value: url}, config.Resource{Name: "b", Value: url})
	strand(t, r)
	if during := contents(); len(during) < len(before)+4 {
		t.Errorf("the database has %v, want two more tables and two more branches", during)
	}
	must(t, r.Close())
	if after := contents(); !slices.Equal(after, before) {
		t.Errorf("the database has %v, and had %v", after, before)
	}
}
