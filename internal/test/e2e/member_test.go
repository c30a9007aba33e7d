package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// halted starts a transfer that has an account to itself, and stops it at a point.
func (r *rig) halted(name string, point bank.HaltPoint) *bank.Teller {
	r.t.Helper()
	teller, err := bank.StartTeller(pcnodetest.Binary(r.t), bank.Transfer{
		Config: r.ClientConfig(), Account: name, Amount: 1, Timeout: never, HaltAt: []bank.HaltPoint{point},
	}, pcnodetest.RaceEnv)
	must(r.t, err)
	r.t.Cleanup(teller.Kill)
	_, err = teller.Await(r.ctx(), point)
	must(r.t, err)
	return teller
}

// The transfers in doubt outlive every store that took their votes.
func TestMembersChangeUnderLoad(t *testing.T) {
	r := newKVRig(t, 3, false)
	stale := r.copyOf(r.ClientConfig())
	half, unvoted, late := r.halted("half", bank.BetweenCommits), r.halted("unvoted", bank.BeforeVotes), r.halted("late", bank.BeforeVotes)
	l := r.startLoad()

	must(t, r.Wipe(2))
	l.goesOn()
	replace := r.operate("member replace n3 --json").says("Start n3")
	must(t, r.Restart(2))
	if !replace.reaches(2, "n1 n2 n3").Changed || r.operate("member replace n3 --json").reaches(2, "n1 n2 n3").Changed {
		t.Error("only the first replacement changes anything")
	}
	l.goesOn()

	grow := r.operate("member add n4 n5 --json")
	n4, n5 := r.join(grow, "n4"), r.join(grow, "n5")
	grow.reaches(3, "n1 n2 n3 n4 n5")
	l.goesOn()

	r.Node(0).Kill() // it will not hear that it is removed
	if removed := r.operate("member remove n1 n2 --json").reaches(4, "n3 n4 n5").Removed; len(removed) != 2 {
		t.Errorf("%q may be stopped", removed)
	}
	r.Node(1).Kill()
	l.goesOn()
	r.spawn(stale, "status").exits(0, "Nodes up: 3 of 3", "Epoch 4.", "n5", "not a member: absent")

	must(t, r.Restart(0))
	pcnodetest.Eventually(t, "n1 knows that it is removed", func() bool {
		a := status.SurveyNodes(r.ctx(), r.file(stale), r.file(stale).Nodes[:1]).Answers[0]
		return a.Status.Epoch == 4 && !a.Welcome.Serving
	})
	r.operate("member add n1").exits(1, "has been a member before")
	r.told(late, "committed")
	half.Kill()
	unvoted.Kill()

	// Now no address in the running client's file leads to a member.
	r.Node(2).Kill()
	replace = r.operate("member replace n3 n6 --json")
	n6 := r.join(replace, "n6")
	replace.reaches(5, "n4 n5 n6")
	for _, i := range []int{n4, n5, n6} {
		r.rejoined(l, i, func() { must(t, r.Node(i).Stop(pcnodetest.Timeout)) })
	}
	l.end()
	for name, moved := range map[string]int64{"half": 1, "late": 1, "unvoted": 0} {
		r.holds(name, moved)
	}

	// The files alone start the cluster again, as `pcnode dev` does.
	for i := range r.Len() {
		r.Node(i).Kill()
	}
	again, err := localcluster.Attach(localcluster.Options{Binary: pcnodetest.Binary(t), Dir: filepath.Dir(r.ClientConfig()), Env: []string{pcnodetest.RaceEnv}})
	must(t, err)
	defer func() { must(t, again.Close()) }()
	must(t, again.Start(r.ctx()))
	must(t, r.transfer(r.client(r.ClientConfig())))
	r.operate("member list").exits(0, "n6", "Epoch 5; its change has ended")
}

func (r *rig) file(path string) *config.File {
	r.t.Helper()
	f, err := config.Load(path)
	must(r.t, err)
	return f
}

// rejoined stops node i, starts it again, and waits until it is ready.
func (r *rig) rejoined(l *load, i int, stop func()) {
	r.t.Helper()
	stop()
	l.goesOn()
	must(r.t, r.Restart(i))
	pcnodetest.Eventually(r.t, "the node is ready", func() bool { return r.ready(i) })
}

func TestOneNodeGrowsOverTLS(t *testing.T) {
	r := newKVRig(t, 1, true)
	dir := filepath.Dir(r.AdminConfig())
	text, err := os.ReadFile(r.ClientConfig())
	must(t, err)
	must(t, os.WriteFile(r.ClientConfig(), append(text, "# a remark\n"...), 0o600))
	l := r.startLoad()

	r.operate("member add n2 --host 127.0.0.2").says("Start n2").kill()
	add := r.operate("member add n2")
	r.join(add, "n2")
	add.exits(0, "2 nodes is an even number", filepath.Join(dir, "client.toml"), filepath.Join(dir, "n1.toml"))
	if text, _ := os.ReadFile(r.ClientConfig()); !strings.Contains(string(text), "127.0.0.2") || !strings.Contains(string(text), "# a remark") {
		t.Errorf("the applications' file is now:\n%s", text)
	}
	l.goesOn()

	// This operator has only the addresses of n3, and is killed ever later.
	n3, err := config.WriteJoiner(r.file(r.AdminConfig()), config.Joiner{Name: "n3", Host: "127.0.0.3"})
	must(t, err)
	_, err = r.Adopt("n3")
	must(t, err)
	at, _ := n3.Node("n3")
	remote, line := r.copyOf(r.AdminConfig()), fmt.Sprintf("member add n3 --json --address %s --gossip %s --http %s", at.Address, at.Gossip, at.HTTP)
	must(t, r.WaitReady(r.ctx()))
	for life := 10 * time.Millisecond; r.Status(r.ctx()).Epoch < 3 && life < 10*time.Second; life += life / 2 {
		doomed := r.spawn(remote, line)
		time.Sleep(life)
		doomed.kill()
	}
	r.spawn(remote, line).reaches(3, "n1 n2 n3")
	if listed, _ := r.file(remote).Node("n3"); listed != at {
		t.Errorf("the operator's file has %+v, want %+v", listed, at)
	}
	l.goesOn()
	r.Node(0).Kill()
	l.end()
}

func TestChangesThatMustNotHappen(t *testing.T) {
	r := newKVRig(t, 3, false)
	r.spawn(r.ClientConfig(), "member remove n3").exits(2, "has no admin key")
	r.operate("member add n4 n4").exits(2, "named twice")
	r.operate("member add n4 --address 127.0.0.1:1").exits(2, "--gossip of n4")
	r.operate("member remove n1 n2 n3").exits(1, "would leave 0")
	r.operate("member replace n9 n4").exits(1, "n9 is not a member")
	r.operate("member replace n1 n2").exits(1, "n2 is a member already")
	r.operate("member remove n9").exits(0, "n9 is not a member", "already as asked")
	r.operate("member replace n1").exits(1, "nothing to replace")

	admin := r.file(r.AdminConfig())
	members := status.SurveyNodes(r.ctx(), admin, admin.Nodes).Members
	refusal := func(role credential.Role, hello wire.Hello, nodes ...wire.Node) (refused wire.ChangeRefused) {
		_, err := status.Exchange(r.ctx(), r.Entry(0).Address, admin.Keys.As(role), hello, wire.Change{Epoch: 1, Nodes: nodes}, func(m wire.Message) (ok bool) {
			refused, ok = m.(wire.ChangeRefused)
			return ok
		})
		must(t, err)
		return refused
	}
	for _, hello := range []wire.Hello{{}, {Initiator: 1}, {Node: members.Nodes[1]}} {
		if got := refusal(credential.Application, hello, members.Nodes[0]); !strings.Contains(got.Reason, "admin key") {
			t.Errorf("an application's change got %+v", got)
		}
	}

	r.Node(2).Kill()
	r.operate("member remove n2").exits(1, "would lose the majority", "down: n3")
	must(t, r.Start(r.ctx()))

	// One that is overtaken while it waits does not go on in the new epoch.
	other := r.copyOf(r.AdminConfig())
	slow := r.operate("member add n4").says("Start n4")
	r.operate("member remove n3").exits(1, "another command is changing the files")
	r.spawn(other, "member remove n3 --json").reaches(2, "n1 n2")
	slow.exits(1, "another change came first", "epoch 2 are n1, n2")

	// Two wait for one node, and so propose at the same moment.
	at, _ := r.file(config.NodeFile(filepath.Dir(admin.Path), "n4")).Node("n4")
	rivals := []*command{
		r.operate("member replace n1 n4").says("Start n4"),
		r.spawn(other, fmt.Sprintf("member replace n2 n4 --address %s --gossip %s --http %s", at.Address, at.Gossip, at.HTTP)).says("Start n4"),
	}
	r.join(rivals[0], "n4")
	codes := [2]int{rivals[0].wait(), rivals[1].wait()}
	if codes != [2]int{0, 1} && codes != [2]int{1, 0} {
		t.Fatalf("the rivals exited with %v:\n%s\n%s", codes, rivals[0].said(), rivals[1].said())
	}
	rivals[codes[1]].exits(1, "another change came first")
	if report := r.Status(r.ctx()); report.Epoch != 3 || report.Nodes[0].Name != r.Entry(codes[1]).Name {
		t.Errorf("the rivals exited with %v, and left %+v", codes, report)
	}
}
