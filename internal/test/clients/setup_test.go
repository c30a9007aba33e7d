package clients

import (
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// tlsScenarios run on a cluster with TLS.
func tlsScenarios() []scenario {
	return []scenario{
		{name: "commit", run: ending("end", "committed"), over: bothPairs, anyAdapter: true},
		{name: "rotated token", run: rotatedToken, over: allAtOnce, anyAdapter: true},
		{name: "its own token", run: ownToken, over: []string{"am"}, anyAdapter: true},
		mistaken("certificate of another CA", "ca_file must be this cluster's", func(f, other *config.File) { f.CAFile = other.CAFile }),
		mistaken("TLS on the nodes only", "set ca_file", func(f, _ *config.File) { f.CAFile, f.CertFile, f.KeyFile = "", "", "" }),
		protocolPort(),
	}
}

// mistakeScenarios run on a cluster without TLS.
func mistakeScenarios() []scenario {
	return []scenario{
		mistaken("token of another cluster", "token is not this cluster's", func(f, other *config.File) { f.TokenFile = other.TokenFile }),
		mistaken("TLS in the client only", "does not speak TLS", func(f, other *config.File) { f.CAFile, f.CertFile = other.CAFile, other.CertFile }),
		protocolPort(),
	}
}

// protocolPort is behind the driver's proxies, so the file alone does not show the mistake.
func protocolPort() scenario {
	return mistaken("the protocol's port", "not a node's HTTP port", func(f, _ *config.File) {
		for i, n := range f.Nodes {
			f.Nodes[i].HTTP = n.Address
		}
	})
}

func poolerScenarios() []scenario {
	return []scenario{{name: "behind PgBouncer", run: behindPgBouncer, over: []string{"am"}}}
}

// rerouted returns a trial with a new driver, which reaches the servers in another way.
func (t *trial) rerouted(change route) *trial {
	t.Helper()
	return t.pool.trialWith(t.TB, startDriver(t, t, t.rig, t.pool.adapter, change), t.names)
}

func (t *trial) operate(args ...string) {
	t.Helper()
	cmd := exec.CommandContext(pcnodetest.Context(t), pcnodetest.Binary(t), append(args, "--config", t.AdminConfig())...)
	cmd.Env = append(cmd.Environ(), pcnodetest.RaceEnv)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}

// ownToken commits with an application's bundle.
func ownToken(t *trial) {
	t.operate("app", "add", "shop", "--resource", strings.Join(t.names, ","))
	bundle, err := config.Load(filepath.Join(filepath.Dir(t.AdminConfig()), "apps", "shop", config.ClientFile))
	must(t, err)
	ending("end", "committed")(t.rerouted(func(f *config.File, _ map[string]string) { *f = *bundle }))
}

// rotatedToken replaces the token in the middle of a transaction.
func rotatedToken(t *trial) {
	before, err := config.Load(t.ClientConfig())
	must(t, err)
	t.start()
	t.operate("rotate", "token", "--grace", "1ms")
	after, err := config.Load(t.ClientConfig())
	if must(t, err); string(after.Token) == string(before.Token) {
		t.Fatal("the token is the same")
	}
	// Had the heartbeats kept the old token, the nodes would give the driver up in this time.
	time.Sleep(2500 * time.Millisecond)
	t.write(t.names...)
	t.finish("end", "committed")
	t.wantFit()
}

// mistaken makes a mistake in client.toml, which the abort must name. The mistake can take its
// files from another cluster, which has TLS.
func mistaken(name, cause string, mistake func(f, other *config.File)) scenario {
	return scenario{name: name, over: []string{"am"}, anyAdapter: true, run: func(t *trial) {
		dir := t.TempDir()
		must(t, config.Init(dir, config.Spec{Nodes: 1, BasePort: config.DefaultBasePort, TLS: true}))
		other, err := config.Load(filepath.Join(dir, config.ClientFile))
		must(t, err)
		t = t.rerouted(func(f *config.File, _ map[string]string) { mistake(f, other) })
		got := t.tryBegin(never, "")
		if got.is("ok") { // the adapter puts off the begin until a resource is used
			if t.tryWrite(t.names[0]) {
				t.Fatal("the driver works in spite of the mistake")
			}
			got = t.ask("fail")
		}
		t.want(got, "aborted", "")
		t.wantTrue(got)
		if strings.Count(got.field(2), cause) != 1 {
			t.Fatalf("%q should say %q, once for all the nodes", got, cause)
		}
	}}
}

// behindPgBouncer gives the driver and the test one server connection to share, so that the test
// meets whatever the driver leaves there.
func behindPgBouncer(t *trial) {
	role := t.databases["a"].role
	pooler := testenv.StartPgBouncer(t, dbserver.PgBouncerOptions{
		Target: postgresServer.Addr(), Roles: []dbserver.Role{role}, PoolSize: 1,
		Settings: map[string]string{"ignore_startup_parameters": "extra_float_digits"}, // which pgjdbc sends
	})
	t = t.rerouted(func(_ *config.File, urls map[string]string) { urls["a"] = role.URL(pooler.Addr()) })
	neighbour := openPostgres(t, role.URL(pooler.Addr()))
	state := func() (s string) {
		t.Helper()
		must(t, neighbour.QueryRowContext(pcnodetest.Context(t), sessionState("a")).Scan(&s))
		return s
	}
	before := state()
	wantUnchanged := func() {
		t.Helper()
		if after := state(); after != before {
			t.Fatalf("the server connection is left with %q, and began with %q", after, before)
		}
	}
	for _, how := range []answer{{"end", "committed"}, {"fail", "aborted"}} {
		t.start()
		t.finish(how[0], how[1])
		wantUnchanged()
	}
	for _, call := range []string{"commit", "rollback"} {
		t.start()
		t.ask(call, "a")
		t.tryWrite("a")
		t.ask("commit", "a")
		t.finishWhole()
		wantUnchanged()
	}
	// The server connection is free for others while the branch is prepared.
	g := t.stopWhenPrepared()
	wantUnchanged()
	t.driver.Kill()
	g.drop()
	t.wantSettled("aborted")
}
