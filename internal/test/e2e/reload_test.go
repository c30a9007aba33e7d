package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/doctor"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const changedMessage = "the resources have changed"

// A liveRig is a cluster whose nodes are never restarted. They have roles of their own in the
// databases a and b, and read those URLs from files.
type liveRig struct {
	*caller
	server   *dbserver.Postgres
	nodeURLs map[string]string // as they were at the start
	urlDir   string
	spare    config.Resource // a database that no file has at the start
	app      *client.Client
	changes  []string // those that each node should have logged
}

func newLiveRig(t *testing.T) *liveRig {
	l := &liveRig{server: testenv.StartPostgres(t), nodeURLs: map[string]string{}, urlDir: t.TempDir()}
	var forNodes, forApps []config.Resource
	for _, name := range []string{"a", "b"} {
		role := testenv.CreateRole(t, l.server, name)
		l.nodeURLs[name] = testenv.CreateNodeRole(t, l.server, role)
		path := filepath.Join(l.urlDir, name)
		must(t, os.WriteFile(path, []byte(l.nodeURLs[name]), 0o600))
		forNodes = append(forNodes, config.Resource{Name: name, Value: "file:" + path})
		forApps = append(forApps, config.Resource{Name: name, Value: role.URL(l.server.Addr())})
	}
	l.spare = config.Resource{Name: "c", Value: testenv.CreateRole(t, l.server, "c").URL(l.server.Addr())}
	r := &rig{t: t, table: "ledger", Cluster: pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: forNodes})}
	must(t, localcluster.Edit(r.ClientConfig(), func(f *config.File) { f.Resources = forApps }))
	l.caller, l.app = newCaller(r, newContract(t)), r.client(r.ClientConfig())
	l.openLedgers()
	t.Cleanup(func() { r.ledgers.Close() })
	for _, ledger := range r.ledgers {
		must(t, ledger.Create(r.ctx()))
	}
	must(t, l.transfer(l.app))
	return l
}

func (l *liveRig) openLedgers() {
	var err error
	l.ledgers, err = bank.OpenAll(context.Background(), l.ClientConfig(), l.table, 4)
	must(l.t, err)
}

type liveStep struct {
	name string
	run  func(*liveRig)
}

func (l *liveRig) steps(t *testing.T, steps ...liveStep) {
	for _, s := range steps {
		if !t.Run(s.name, func(t *testing.T) { l.in(t); s.run(l); l.loggedEachChangeOnce() }) {
			return
		}
	}
}

func TestNodesFollowTheirResources(t *testing.T) {
	t.Parallel()
	newLiveRig(t).steps(t,
		liveStep{"SIGHUP with no change", (*liveRig).hangsUpInVain},
		liveStep{"a new user under load", (*liveRig).changesAUser},
		liveStep{"a new resource", (*liveRig).addsAResource},
		liveStep{"faulty files", (*liveRig).meetsFaultyFiles},
		liveStep{"a URL that leads elsewhere", (*liveRig).isLedAstray},
		liveStep{"a new password", (*liveRig).changesAPassword},
		liveStep{"a removal", (*liveRig).removesAResource},
	)
}

func TestLongARemovedResourceIsDroppedOnlyOnceItIsDrained(t *testing.T) {
	testenv.RequireLong(t)
	newLiveRig(t).steps(t, liveStep{"a late prepare, and an outage", (*liveRig).drainsAResource})
}

// Were each pool to name the server's run in its own way, the old URL would be drained as if it
// led to a copy.
func TestLongTwoURLsOfOneMariaDBAreKnownToBeOneServer(t *testing.T) {
	testenv.RequireLong(t)
	url := testenv.StartMariaDB(t).URL()
	var runs []uint64
	for range 20 {
		r, err := resource.Open("m", url)
		must(t, err)
		listing, err := r.List(t.Context())
		must(t, errors.Join(err, r.Close()))
		runs = append(runs, listing.History.Run)
		time.Sleep(100 * time.Millisecond) // so that the pools open at all points of a second
	}
	if len(slices.Compact(slices.Clone(runs))) != 1 {
		t.Errorf("the runs are %v", runs)
	}
}

// linesOf returns the lines of a node's log that hold the text.
func (l *liveRig) linesOf(node int, text string) []string {
	log, err := os.ReadFile(l.LogPath(node))
	must(l.t, err)
	return slices.DeleteFunc(strings.Split(string(log), "\n"), func(line string) bool { return !strings.Contains(line, text) })
}

// allLog does something, and waits until every node has logged the text since.
func (l *liveRig) allLog(text string, do func()) {
	l.t.Helper()
	before := make([]int, l.Len())
	for i := range before {
		before[i] = len(l.linesOf(i, text))
	}
	do()
	for i := range before {
		pcnodetest.Eventually(l.t, fmt.Sprintf("n%d logs %q", i+1, text), func() bool {
			if l.Node(i).Exited() {
				l.t.Fatalf("n%d has exited: %v", i+1, l.Node(i).Wait())
			}
			return len(l.linesOf(i, text)) > before[i]
		})
	}
}

func (l *liveRig) hangUp() {
	for i := range l.Len() {
		l.Node(i).Signal(syscall.SIGHUP)
	}
}

func (l *liveRig) writeURL(name, url string) {
	path := filepath.Join(l.urlDir, name)
	must(l.t, os.WriteFile(path+".new", []byte(url+"\n"), 0o600))
	must(l.t, os.Rename(path+".new", path))
}

func (l *liveRig) editNodes(change func(*config.File)) {
	for i := range l.Len() {
		must(l.t, localcluster.Edit(l.NodeConfig(i), change))
	}
}

// changesTo makes a change, and waits until every node has taken it.
func (l *liveRig) changesTo(want string, do func()) {
	l.t.Helper()
	l.changes = append(l.changes, want)
	l.allLog(changedMessage, do)
}

func (l *liveRig) loggedEachChangeOnce() {
	l.t.Helper()
	for i := range l.Len() {
		var got []string
		for _, line := range l.linesOf(i, changedMessage) {
			var entry struct {
				Added, Changed, Removed []string
				Why                     string
			}
			must(l.t, json.Unmarshal([]byte(line), &entry))
			got = append(got, fmt.Sprintf("+%v ~%v -%v", entry.Added, entry.Changed, entry.Removed))
			// A signal may come just after the node has found the change by itself.
			if entry.Why != "file" && entry.Why != "SIGHUP" {
				l.t.Errorf("n%d gives no cause in %s", i+1, line)
			}
		}
		if !slices.Equal(got, l.changes) {
			l.t.Errorf("n%d has logged the changes %q, want %q", i+1, got, l.changes)
		}
		if lines := l.linesOf(i, "hunter2"); len(lines) > 0 {
			l.t.Errorf("n%d has logged a password: %q", i+1, lines)
		}
	}
}

// diagnosis returns what doctor finds at a level, about the resources and the nodes' files.
func (l *liveRig) diagnosis(level doctor.Level) (text string) {
	for _, f := range doctor.Run(l.ctx(), l.file).Findings {
		if strings.Contains(f.Message+f.Fix, "hunter2") {
			l.t.Errorf("doctor shows a password: %+v", f)
		}
		if f.Level == level && (f.Check == "resource" || f.Check == "configuration") {
			text += f.Subject + ": " + f.Message + "\n"
		}
	}
	return text
}

func (l *liveRig) diagnoses(level doctor.Level, words ...string) {
	l.t.Helper()
	got := l.diagnosis(level)
	if (got == "") != (len(words) == 0) || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(got, w) }) {
		l.t.Errorf("doctor finds %q at the level %s, want %q", got, level, words)
	}
}

// settles waits until nothing is prepared, and checks the sums.
func (l *liveRig) settles() {
	l.t.Helper()
	must(l.t, l.server.Await(l.ctx(), "SELECT count(*) = 0 FROM pg_prepared_xacts"))
	if got := l.balances(); !slices.Equal(got, []int64{-l.moved, l.moved}) {
		l.t.Fatalf("the balances are %v, want %d moved", got, l.moved)
	}
	l.awaitNoDoubt()
}

// prepareOverHTTP runs a branch that moves 1, as far as a caller does before it commits.
func (l *liveRig) prepareOverHTTP(b httpBranch) {
	move := fmt.Sprintf("UPDATE %s SET value = value + %d", l.table, map[string]int{"a": -1, "b": 1}[b.Resource])
	l.connect(l.url(b), slices.Concat(b.Begin, []string{move}, b.Prepare)...)
}

func (l *liveRig) hangsUpInVain() {
	l.allLog("the resources are unchanged", l.hangUp)
}

// changesAUser keeps the nodes' connections at work for HTTP callers all through the change.
func (l *liveRig) changesAUser() {
	must(l.t, l.server.Exec(l.ctx(), "CREATE ROLE a_next LOGIN NOINHERIT PASSWORD 'next' IN ROLE a"))
	l.nodeURLs["a"] = strings.Replace(l.nodeURLs["a"], "a_node:node@", "a_next:next@", 1)
	const oldPools = "SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'a_node'"
	closed := make(chan error, 1)
	ctx := l.ctx()
	go func() { closed <- l.server.Await(ctx, oldPools) }()
	l.changesTo("+[] ~[a] -[]", func() {
		l.writeURL("a", l.nodeURLs["a"])
		a, b := l.connect(l.file.Resources[0].Value), l.connect(l.file.Resources[1].Value)
		for i := 0; len(closed) == 0; i++ {
			tx := l.begin(i%3, never)
			l.run(a, slices.Concat(tx.Branches[0].Begin, []string{"UPDATE ledger SET value = value - 1"}, tx.Branches[0].Prepare)...)
			l.run(b, slices.Concat(tx.Branches[1].Begin, []string{"UPDATE ledger SET value = value + 1"}, tx.Branches[1].Prepare)...)
			l.answers((i+1)%3, tx, "commit", "committed")
			l.moved++
			must(l.t, l.transfer(l.app))
		}
	})
	must(l.t, <-closed)
	l.settles()
}

func (l *liveRig) changesAPassword() {
	l.diagnoses(doctor.Failure)
	must(l.t, l.server.Exec(l.ctx(), "ALTER ROLE b_node PASSWORD 'hunter2'"))
	l.diagnoses(doctor.Failure, "b: from n1, n2, n3", "password authentication failed")
	l.changesTo("+[] ~[b] -[]", func() { l.writeURL("b", strings.Replace(l.nodeURLs["b"], ":node@", ":hunter2@", 1)) })
	l.diagnoses(doctor.Failure)

	teller, _ := l.teller(l.ClientConfig(), never, bank.AfterDecision)
	must(l.t, l.server.Crash())
	teller.Kill()
	must(l.t, l.server.Restart(l.ctx()))
	must(l.t, l.ledgers.Close())
	l.openLedgers()
	l.moved++
	l.settles()
}

func (l *liveRig) addsAResource() {
	ledger, err := bank.Open(l.ctx(), l.spare, l.table, 1)
	must(l.t, err)
	defer ledger.Close()
	must(l.t, ledger.Create(l.ctx()))
	use := func() error {
		return l.app.Run(l.ctx(), func(ctx context.Context, tx *client.Tx) error { return ledger.Add(ctx, tx, account, 1) })
	}
	if err := use(); err == nil || !strings.Contains(err.Error(), `no node has a resource named "c"`) {
		l.t.Fatalf("before it was added: %v", err)
	}
	add := func(f *config.File) { f.Resources = append(f.Resources, l.spare) }
	l.changesTo("+[c] ~[] -[]", func() {
		must(l.t, localcluster.Edit(l.NodeConfig(0), add))
		l.Node(0).Signal(syscall.SIGHUP)
		pcnodetest.Eventually(l.t, "the running client can use it", func() bool { return use() == nil })
		l.diagnoses(doctor.Warning, "c: it is missing on n2, n3")
		must(l.t, errors.Join(localcluster.Edit(l.NodeConfig(1), add), localcluster.Edit(l.NodeConfig(2), add)))
		l.hangUp()
	})
	l.answers(2, l.ask(1, beginRoute, `{"resources":["c"]}`, http.StatusCreated), "abort", "aborted")
	pcnodetest.Eventually(l.t, "the metrics show it", func() bool {
		page, err := l.try(2, http.MethodGet, "/metrics", "")
		return err == nil && strings.Contains(page.body, `pcnode_resource_up{resource="c"} 1`)
	})
}

func (l *liveRig) meetsFaultyFiles() {
	good := make([]string, l.Len())
	for i := range good {
		text, err := os.ReadFile(l.NodeConfig(i))
		must(l.t, err)
		good[i] = string(text)
	}
	write := func(change func(string) string) {
		for i, text := range good {
			must(l.t, os.WriteFile(l.NodeConfig(i), []byte(change(text)), 0o600))
		}
		l.hangUp()
	}
	for fault, change := range map[string]func(string) string{
		"not valid TOML":   func(text string) string { return text + `d = "postgres://u:hunter2@h` },
		"may be cut short": func(text string) string { head, _, _ := strings.Cut(text, "[resources]"); return head },
		"is not supported": func(text string) string { return text + `d = "oracle://u:hunter2@h/d"` },
		"no such file":     func(text string) string { return text + `d = "file:nowhere"` },
		"[[nodes]]":        func(string) string { return "" },
	} {
		l.allLog(fault, func() { write(change) })
	}
	l.diagnoses(doctor.Failure, "n1: its file is faulty", "n3: its file is faulty")
	must(l.t, l.transfer(l.app))

	l.allLog(`"keys":["retention"]`, func() { write(func(text string) string { return "retention = \"2h\"\n" + text }) })
	l.diagnoses(doctor.Warning, "n2: keys have changed in its file that take effect only after a restart: retention")
	l.allLog("the resources are unchanged", func() { write(func(text string) string { return text }) })
}

func (l *liveRig) isLedAstray() {
	for url, text := range map[string]string{
		strings.Replace(l.nodeURLs["b"], "/b?", "/nothing?", 1): "the old one stays in use",
		l.spare.Value: "leads to another database",
	} {
		teller, _ := l.teller(l.ClientConfig(), never, bank.BeforeVotes)
		l.allLog(text, func() { l.changesTo("+[] ~[b] -[]", func() { l.writeURL("b", url); l.hangUp() }) })
		teller.Kill()
		l.settles()
		l.allLog("new URL is in use", func() { l.changesTo("+[] ~[b] -[]", func() { l.writeURL("b", l.nodeURLs["b"]); l.hangUp() }) })
	}
}

func (l *liveRig) remove(name string) {
	l.t.Helper()
	l.changesTo("+[] ~[] -["+name+"]", func() {
		l.editNodes(func(f *config.File) {
			f.Resources = slices.DeleteFunc(f.Resources, func(r config.Resource) bool { return r.Name == name })
		})
		l.hangUp()
	})
}

func (l *liveRig) removesAResource() {
	// Each of these has begun before the removal, and has not prepared.
	early, err := l.app.Begin(l.ctx(), client.Timeout(never))
	must(l.t, err)
	must(l.t, l.ledgers.Move(l.ctx(), early, "another", 1))
	teller, _ := l.teller(l.ClientConfig(), never, bank.BeforePrepare, bank.AfterDecision)
	l.allLog("takes no new transactions, but is still swept", func() { l.remove("b") })

	l.ask(0, beginRoute, `{"resources":["a","b"]}`, http.StatusBadRequest, "has been removed")
	pcnodetest.Eventually(l.t, "the running client refuses it", func() bool {
		err := l.app.Run(l.ctx(), func(ctx context.Context, tx *client.Tx) error { return l.ledgers[1].Add(ctx, tx, "a third", 0) })
		return err != nil && strings.Contains(err.Error(), `no node has a resource named "b"`)
	})
	if err := early.Commit(l.ctx()); !errors.Is(err, client.ErrAborted) || !strings.Contains(err.Error(), "has been removed") {
		l.t.Errorf("a commit after the removal: %v", err)
	}
	l.diagnoses(doctor.Warning, "b: it has been removed and takes no new transactions, but is still swept on")

	teller.Resume()
	_, err = teller.Await(l.ctx(), bank.AfterDecision)
	must(l.t, err)
	teller.Kill()
	l.moved++
	l.settles()
}

func (l *liveRig) drainsAResource() {
	const dropped = "stopped sweeping"
	tx := l.begin(0, never)
	late := l.connect(l.url(tx.Branches[1]), slices.Concat(tx.Branches[1].Begin, []string{"UPDATE ledger SET value = value + 1"})...)
	l.prepareOverHTTP(tx.Branches[0])
	l.remove("b")
	pcnodetest.Eventually(l.t, "every node's grace has passed", func() bool {
		got := l.diagnosis(doctor.Warning)
		return strings.Contains(got, "because it has branches in doubt") && !strings.Contains(got, "may still arrive")
	})
	l.run(late, tx.Branches[1].Prepare...)

	l.allLog("it cannot be listed, so it may have branches in doubt", func() { must(l.t, l.server.Crash()) })
	l.allLog(dropped, func() {
		for i := range l.Len() {
			if lines := l.linesOf(i, dropped); len(lines) > 0 {
				l.t.Fatalf("n%d has dropped it with a branch prepared: %q", i+1, lines)
			}
		}
		must(l.t, l.server.Restart(l.ctx()))
		l.answers(1, tx, "commit", "committed")
	})
	l.moved++
	l.settles()
	must(l.t, l.server.Await(l.ctx(), "SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'b_node'"))
	if got := l.Status(l.ctx()).Resources; len(got) != 1 {
		l.t.Errorf("the status still shows %+v", got)
	}
}
