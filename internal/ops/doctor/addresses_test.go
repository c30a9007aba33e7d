package doctor

import (
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestANodeIsJudgedByItsPeersToo(t *testing.T) {
	up, refusing := status.Node{Up: true}, status.Node{Reason: status.NotListening}
	for _, c := range []struct {
		node status.Node
		peer nodeinfo.Peer
		want string
	}{
		{up, nodeinfo.Peer{Connected: true, Gossips: true}, ""},
		{up, nodeinfo.Peer{Connected: true}, "its gossip does not reach n1"},
		{up, nodeinfo.Peer{Unreachable: "why"}, "cannot be dialed by n1 (why)"},
		{refusing, nodeinfo.Peer{Unreachable: "why"}, "it is down"},
		{refusing, nodeinfo.Peer{Connected: true, Unreachable: "why"}, "it runs, but not at"},
	} {
		c.node.Name, c.peer.Name = "n2", "n2"
		n1 := machine{name: "n1"}
		n1.Peers = []nodeinfo.Peer{c.peer}
		d := &diagnosis{overview: inspect.Overview{Nodes: []inspect.Node{{Node: c.node}}}, nodes: []machine{n1}, httpFaults: make([]error, 1)}
		if c.node.Up {
			d.checkAddresses()
		} else {
			d.checkNodes()
		}
		if len(d.Findings) != min(len(c.want), 1) || (c.want != "" && !strings.Contains(d.Findings[0].Message, c.want)) {
			t.Errorf("%+v: got %+v", c, d.Findings)
		}
	}
}

func TestASecondNameForADatabaseIsFound(t *testing.T) {
	var r Report
	firstName := map[wire.StoreID]string{}
	for i, name := range []string{"a", "b", "c"} {
		checkAlias(r.about("resource", name), name, wire.StoreID(7+i%2), firstName)
		checkAlias(r.about("resource", "null-"+name), "null-"+name, resource.NullDatabase, firstName)
	}
	if len(r.Findings) != 1 || r.Findings[0].Subject != "c" || !strings.Contains(r.Findings[0].Message, "the same database as a") {
		t.Errorf("got %+v", r.Findings)
	}
}
