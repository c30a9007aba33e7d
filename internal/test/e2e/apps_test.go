package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/apps"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// addApp returns a copy of a new application's bundle, as that application would hold it.
func (r *rig) addApp(name string, resources ...string) *config.File {
	r.t.Helper()
	r.operate("app add " + name + " --resource " + strings.Join(resources, ",")).exits(0)
	dir := filepath.Join(filepath.Dir(r.AdminConfig()), "copies", name)
	must(r.t, os.RemoveAll(dir))
	must(r.t, os.CopyFS(dir, os.DirFS(config.BundleOf(r.file(r.AdminConfig()), name).Dir)))
	return r.file(filepath.Join(dir, config.ClientFile))
}

func (c *caller) as(f *config.File) *caller {
	other := *c
	other.http = f.Keys.As(credential.Application).HTTPClient()
	return &other
}

func (r *rig) dialWith(f *config.File, i int, self wire.Incarnation) (line, error) {
	conn, first, err := transport.Cluster.Dial(context.Background(), r.Entry(i).Address, f.Keys.As(transport.RoleApplication), wire.Hello{Initiator: self})
	welcome, _ := first.(wire.Welcome)
	return line{conn, welcome, self}, err
}

func (r *rig) lineWith(f *config.File, i int) line {
	r.t.Helper()
	l, err := r.dialWith(f, i, f.Keys.As(transport.RoleApplication).Mark(agent.NewIncarnation()))
	must(r.t, err)
	return l
}

// tenants is a cluster whose applications have their own tokens: shop has the service a, pay has
// the service b, and both has the two.
type tenants struct {
	*caller
	shop, pay, both *config.File
}

func TestApplicationsWithTheirOwnTokens(t *testing.T) {
	t.Parallel()
	r := newRigWith(t, localcluster.Options{Nodes: 3, TLS: true, KV: []string{"a", "b"}, Webhook: "a"})
	n := tenants{newCaller(r, newContract(t)), r.addApp("shop", "a"), r.addApp("pay", "b"), r.addApp("both", "a", "b")}
	for _, step := range []struct {
		name string
		run  func(tenants)
	}{
		{"the bundle", tenants.holdsNoPassword},
		{"its own resources", tenants.useTheirOwn},
		{"across services", tenants.spanServices},
		{"refusals on the protocol's port", tenants.areRefusedMessages},
		{"refusals of commands and over HTTP", tenants.cannotReachOutside},
		{"its resources change", tenants.followAChange},
		{"revoked", tenants.areShutOut},
		{"the shared token", tenants.doWithoutTheSharedToken},
	} {
		if !t.Run(step.name, func(t *testing.T) { r.in(t); step.run(n) }) {
			return
		}
	}
}

func (n tenants) holdsNoPassword() {
	dir := filepath.Dir(n.shop.Path)
	entries, err := os.ReadDir(dir)
	must(n.t, err)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
		text, err := os.ReadFile(filepath.Join(dir, e.Name()))
		if must(n.t, err); strings.Contains(string(text), "://") || strings.Contains(string(text), string(n.file.Token)) {
			n.t.Errorf("%s holds a URL or the shared token", e.Name())
		}
	}
	if want := []string{"ca.pem", "client.pem", "client.toml", "token"}; !slices.Equal(names, want) {
		n.t.Errorf("the bundle holds %q, want %q", names, want)
	}
	listed := n.operate("app list --json").exits(0, `"name":"both","resources":["a","b"],"revoked":false`, `"shared_token":true`).stdout.String()
	for _, text := range append(n.linesOf(0, "shop"), listed) {
		if strings.Contains(text, "pcapp_") {
			n.t.Errorf("a token shows in %s", text)
		}
	}
	n.spawn(n.shop.Path, "app list").exits(2, "no admin key")
	n.operate("app revoke nobody").exits(1, "no application named nobody")
}

// add returns work that adds to the account in one ledger.
func (n tenants) add(ledger int, delta int64) func(context.Context, *client.Tx) error {
	return func(ctx context.Context, tx *client.Tx) error { return n.ledgers[ledger].Add(ctx, tx, account, delta) }
}

func (n tenants) useTheirOwn() {
	must(n.t, n.transfer(n.client(n.both.Path)))
	err := n.transfer(n.client(n.shop.Path))
	if !errors.Is(err, client.ErrAborted) || !strings.Contains(err.Error(), `resource named "b"`) {
		n.t.Errorf("shop's transfer to b gave %v", err)
	}
	// It has b's password here, and would finish b's branches itself.
	b, _ := n.file.Resource("b")
	kept, err := resource.Open(b.Name, b.Value)
	must(n.t, err)
	defer kept.Close()
	if err := n.client(n.shop.Path).Keep(n.ctx(), "b", kept); !strings.Contains(fmt.Sprint(err), "token does not cover") {
		n.t.Errorf("keeping b gave %v", err)
	}
	shop := n.as(n.shop)
	tx := shop.ask(0, beginRoute, `{"resources":["a"]}`, http.StatusCreated)
	shop.answers(1, tx, "show", "pending")
	shop.answers(2, tx, "abort", "aborted")
	shop.answers(0, tx, "show", "aborted")
	n.settles()
}

func (n tenants) settles() {
	n.t.Helper()
	site{rig: n.rig}.reconciles()
}

func (n tenants) spanServices() {
	shop, pay := n.client(n.shop.Path), n.client(n.pay.Path)
	var id string
	must(n.t, shop.Run(n.ctx(), func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		token, _ := tx.Token()
		receipt, err := pay.Join(n.ctx(), token, n.add(1, 1))
		return errors.Join(err, tx.Include(receipt), n.add(0, -1)(ctx, tx))
	}, client.Timeout(never)))
	n.moved++
	n.settles()
	n.spawn(n.pay.Path, "tx show "+id).exits(0, "committed")
	n.awaitNoDoubt()

	// A service that can wait no longer may still have the transaction decided.
	tx, err := shop.Begin(n.ctx(), client.Timeout(never))
	must(n.t, err)
	token, _ := tx.Token()
	receipt, err := pay.Join(n.ctx(), token, n.add(1, 1))
	must(n.t, errors.Join(err, tx.Include(receipt)))
	if err := pay.Outcome(n.ctx(), tx.ID()); !errors.Is(err, client.ErrAborted) {
		n.t.Errorf("pay's request gave %v", err)
	}
	if err := tx.Commit(n.ctx()); !errors.Is(err, client.ErrAborted) || !strings.Contains(err.Error(), "request of application pay") {
		n.t.Errorf("shop was told %v", err)
	}

	// A joined service asks for a recovery at the deadline, which is no request to abort.
	err = shop.Run(n.ctx(), func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		token, _ := tx.Token()
		_, err := pay.Join(n.ctx(), token, n.add(1, 1))
		<-ctx.Done()
		n.settles()
		return errors.Join(err, errors.New("too slow"))
	}, client.Timeout(time.Second))
	if !errors.Is(err, context.DeadlineExceeded) || strings.Contains(err.Error(), "request") {
		n.t.Errorf("after its deadline shop was told %v", err)
	}
	n.settles()
}

func (n tenants) areRefusedMessages() {
	refused := func(what string, l line, m wire.Message) {
		n.t.Helper()
		if got, _ := among[wire.Refused](l.exchange(n.ctx(), m)); got.Reason != wire.RefusedScope {
			n.t.Errorf("%s was answered with %+v", what, got)
		}
	}
	// The victim stays connected, or the nodes would be free to take its transaction over.
	tx, err := n.client(n.pay.Path).Begin(n.ctx(), client.Timeout(never))
	must(n.t, errors.Join(err, n.add(1, 0)(n.ctx(), tx)))
	theirs, err := wire.ParseTxID(tx.ID())
	must(n.t, err)

	l := n.lineWith(n.shop, 0)
	if len(l.Resources) != 1 || l.Resources[0].Name != "a" {
		n.t.Errorf("shop is told of %v", l.Resources)
	}
	refused("a commit in b", l, wire.Phase2a{Tx: l.id(1, never), Epoch: 1, Votes: nullVotes("b", 1)})
	refused("a recovery of pay's transaction", n.lineWith(n.shop, 0), wire.Recover{Tx: theirs})
	refused("a vote to abort pay's branch", n.lineWith(n.shop, 0), wire.Phase2a{Tx: theirs, Epoch: 1, Votes: []wire.Vote{{Instance: 1, Value: wire.ValueAborted}}})
	if _, err := n.dialWith(n.shop, 0, theirs.Initiator); !strings.Contains(fmt.Sprint(err), "did not start with the token of application shop") {
		n.t.Errorf("passing for pay's process gave %v", err)
	}
	for _, m := range []wire.Message{wire.Change{Epoch: 1, Nodes: l.Membership.Nodes[:1]}, wire.Override{Tx: theirs, Resource: "b", Outcome: wire.Aborted}} {
		if got, _ := among[wire.ChangeRefused](n.lineWith(n.shop, 0).exchange(n.ctx(), m)); !strings.Contains(got.Reason, "admin key") {
			n.t.Errorf("%T was answered with %+v", m, got)
		}
	}
	promotion := nodeinfo.Apps{Cluster: theirs.Cluster, Apps: []credential.App{{Name: "pay", Issued: 1 << 60, Revoked: true}}}
	tool, err := n.dialWith(n.shop, 0, 0)
	must(n.t, err)
	answer, _ := among[wire.Aside](tool.exchange(n.ctx(), promotion.Message()))
	if got, _ := nodeinfo.ReadApps(answer); !strings.Contains(got.Refusal, "admin key") || len(got.Apps) > 0 {
		n.t.Errorf("a change of the applications was answered with %+v", got)
	}
	must(n.t, tx.Commit(n.ctx()))
	if len(n.audited(0, "refusal", "application shop")) == 0 {
		n.t.Error("no refusal was logged")
	}
}

// prepare has an application prepare a transfer, and holds it before its votes until resume, which
// returns what the application is told.
func (r *rig) prepare(c *client.Client) (id string, resume func() error) {
	r.t.Helper()
	ids, halted, resumed, result := make(chan string, 1), make(chan struct{}), make(chan struct{}), make(chan error, 1)
	reach := func(point bank.HaltPoint) {
		if point == bank.BeforeVotes {
			close(halted)
			<-resumed
		}
	}
	ctx := r.ctx()
	go func() {
		result <- c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
			ids <- tx.ID()
			return r.ledgers.Move(ctx, bank.WithHaltPoints(tx, reach), account, 1)
		}, client.Timeout(never))
	}()
	select {
	case <-halted:
	case err := <-result:
		r.t.Fatalf("it has ended early: %v", err)
	}
	return <-ids, func() error { close(resumed); return <-result }
}

func (n tenants) cannotReachOutside() {
	id, resume := n.prepare(n.client(n.both.Path))
	tx, shop, both := reply{ID: id}, n.as(n.shop), n.as(n.both)
	for i := range n.Len() {
		pcnodetest.Eventually(n.t, "its owner sees it in doubt", func() bool {
			return strings.Contains(both.ask(i, listRoute, "", http.StatusOK).body, id)
		})
	}
	n.spawn(n.both.Path, "tx list").exits(0, id)

	// shop has one of its two resources, which is not enough.
	shop.ask(0, listRoute, "", http.StatusOK, `"transactions":[]`)
	for _, line := range []string{"tx list --json", "status --json", "doctor --json"} {
		command := n.spawn(n.shop.Path, line)
		command.wait()
		if said := command.stdout.String(); said == "" || strings.Contains(said, id) || strings.Contains(said, `"b"`) {
			n.t.Errorf("%s shows shop this: %s", line, said)
		}
	}
	for _, verb := range []string{"show", "resolve"} {
		n.spawn(n.shop.Path, "tx "+verb+" "+id).exits(1, "outside this application's resources")
	}
	n.spawn(n.pay.Path, "tx resolve "+id).exits(1, "outside")
	if len(n.audited(0, "refusal", "application pay", id)) != 1 {
		n.t.Error("pay's attempt was not logged")
	}
	for _, verb := range []string{"show", "abort"} {
		shop.ask(0, tx.route(verb), "", http.StatusForbidden)
	}
	shop.ask(0, beginRoute, `{"resources":["b"]}`, http.StatusForbidden, "may not use")
	for _, path := range []string{"/ui/overview", "/ui/transaction?id=" + id} {
		response, err := shop.http.Get(n.file.URL(n.Entry(0)) + path)
		must(n.t, err)
		if response.Body.Close(); response.StatusCode != http.StatusForbidden {
			n.t.Errorf("%s answered %s", path, response.Status)
		}
	}
	// A compact transaction's roster comes from the caller, so it is checked when it is given.
	compact := both.ask(0, beginRoute, `{"resources":["a"],"compact":true,"timeout":"1h"}`, http.StatusCreated)
	body := fmt.Sprintf(`{"roster":%q}`, compact.Roster)
	n.as(n.pay).ask(1, compact.route("commit"), body, http.StatusForbidden)
	both.ask(1, compact.route("abort"), body, http.StatusOK, "aborted")

	must(n.t, resume())
	n.moved++
	n.settles()
}

func (n tenants) followAChange() {
	shop := n.client(n.shop.Path)
	if again := n.addApp("shop", "a", "b"); !slices.Equal(again.Token, n.shop.Token) {
		n.t.Error("its token has changed")
	}
	pcnodetest.Eventually(n.t, "a running client may use b", func() bool { return n.transfer(shop) == nil })
	n.addApp("shop", "a")
	if err := n.transfer(shop); !errors.Is(err, client.ErrAborted) {
		n.t.Errorf("without b it was told %v", err)
	}
	n.settles()
}

// shutOut waits until a node refuses a token on both ports.
func (n tenants) shutOut(f *config.File, i int) {
	n.t.Helper()
	pcnodetest.Eventually(n.t, "the node refuses the token", func() bool {
		l, err := n.dialWith(f, i, 0)
		if err == nil {
			l.Close()
		}
		return errors.Is(err, transport.ErrCredential)
	})
	n.as(f).ask(i, listRoute, "", http.StatusUnauthorized, "revoked")
}

func (n tenants) areShutOut() {
	_, resume := n.prepare(n.client(n.both.Path))
	// Another operator has read the list, and changes the resources only after the revocation.
	admin := n.rig.file(n.AdminConfig())
	other, err := apps.Read(n.ctx(), admin)
	must(n.t, err)
	n.Node(2).Kill()
	n.operate("app revoke both --reason leaked").exits(0, "Revoked", "n3")
	must(n.t, config.BundleOf(admin, "both").Write(string(n.both.Token), nil))
	if _, err := other.Add(n.ctx(), "both", []string{"a"}, nil, ""); err == nil {
		n.t.Error("a change has undone the revocation")
	}
	n.shutOut(n.both, 0)
	n.shutOut(n.both, 1)
	n.settles() // the nodes have finished its branches, while it still runs
	// A node that hears of it from its peer before the operator names that peer.
	byOperator := 0
	for i := range 2 {
		byOperator += len(n.audited(i, "app", "the admin key", "both", "leaked"))
		if lines := n.audited(i, "app", "both", "revoked"); len(lines) != 1 {
			n.t.Errorf("n%d logged the revocation as %v", i+1, lines)
		}
	}
	if byOperator == 0 {
		n.t.Error("no node logged who revoked it, and why")
	}
	go resume() //nolint:errcheck // with no node to ask, it waits until its context ends

	// The node that was down learns of it from a peer, and all remember it.
	n.revive()
	n.shutOut(n.both, 2)
	for i := range n.Len() {
		n.Node(i).Kill()
	}
	n.revive()
	n.shutOut(n.both, 2)
	must(n.t, n.client(n.pay.Path).Run(n.ctx(), n.add(1, 0)))

	// The name can be used again, and the old token stays dead.
	old := n.both
	must(n.t, n.transfer(n.client(n.addApp("both", "a", "b").Path)))
	keys, err := credential.OpenWithToken(credential.Files{CAFile: old.CAFile, CertFile: old.CertFile}, old.Token)
	must(n.t, err)
	n.shutOut(&config.File{Keys: keys}, 0)
	n.settles()
}

func (n tenants) doWithoutTheSharedToken() {
	shared := n.client(n.ClientConfig())
	must(n.t, n.transfer(shared))
	n.operate("app revoke --shared-token").exits(0, "The shared token is off")
	for i := range n.Len() {
		n.shutOut(n.file, i)
	}
	pcnodetest.Eventually(n.t, "its open connections close", func() bool {
		return errors.Is(shared.Run(n.ctx(), func(context.Context, *client.Tx) error { return nil }), client.ErrUnavailable)
	})
	must(n.t, n.client(n.pay.Path).Run(n.ctx(), n.add(1, 0)))
	n.operate("status").exits(0)

	// A new member gets the list with no file being copied.
	n.Node(2).Kill()
	must(n.t, n.Wipe(2))
	must(n.t, n.Restart(2, "--join"))
	n.operate("member replace n3 --reason rebuilt").exits(0)
	n.shutOut(n.file, 2)
	n.lineWith(n.pay, 2).Close()
	if lines := slices.Concat(n.audited(0, "membership", "the admin key", "rebuilt"), n.audited(1, "membership", "the admin key", "rebuilt")); len(lines) == 0 {
		n.t.Error("no node has logged who changed the membership")
	}

	n.operate("app add --shared-token").exits(0, "The shared token is on")
	pcnodetest.Eventually(n.t, "its clients come back", func() bool { return n.transfer(shared) == nil })
	n.settles()
}
