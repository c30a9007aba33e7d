package member

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestFilesFollowAChangeAndKeepWhatIsTheirOwn(t *testing.T) {
	dir := t.TempDir()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	load := func(name string) *config.File {
		f, err := config.Load(config.NodeFile(dir, name))
		must(err)
		return f
	}
	must(config.Init(dir, config.Spec{Nodes: 3, BasePort: 7400}))
	routed := `token_file = "token"
nodes = [{name = "n1", address = "127.0.0.5:1"}, {name = "n3", address = "127.0.0.5:3"}]`
	must(os.WriteFile(config.NodeFile(dir, "routed"), []byte(routed), 0o600))

	// n1 has been removed, and n3 replaced at another address.
	admin := load("admin")
	members := wire.Membership{Epoch: 3, Nodes: []wire.Node{
		{Name: "n2", Store: 2}, {Name: "n3", Store: 3, Address: "127.0.0.9:1", Gossip: "127.0.0.9:2", HTTP: "127.0.0.9:3"},
	}}
	c := change{Options: Options{Request: Request{Add: []string{"n3"}}}, admin: admin, survey: status.Survey{Members: members, Answers: []*status.Answer{
		{At: admin.Nodes[1], Welcome: wire.Welcome{Node: members.Nodes[0], Membership: members}},
		{At: status.Entry(members.Nodes[1]), Welcome: wire.Welcome{Node: members.Nodes[1], Membership: members}},
	}}}
	changed, err := c.updateFiles()
	if must(err); len(changed) != 6 || filepath.Base(changed[5]) != config.AdminFile {
		t.Errorf("changed %q", changed)
	}
	for name, want := range map[string]string{
		"admin":  "127.0.0.1:7412 127.0.0.9:1",
		"client": "127.0.0.1:7412 127.0.0.9:1",
		"n1":     "127.0.0.1:7411 127.0.0.1:7412 127.0.0.9:1",
		"routed": "127.0.0.5:3 127.0.0.1:7412",
	} {
		if got := load(name).Nodes; !slices.EqualFunc(got, strings.Fields(want), func(n config.Node, address string) bool { return n.Address == address }) {
			t.Errorf("%s lists %v, want %s", name, got, want)
		}
	}
	c.admin = load("admin")
	if changed, err := c.updateFiles(); len(changed) > 0 || err != nil {
		t.Errorf("a second run changed %q, %v", changed, err)
	}
}
