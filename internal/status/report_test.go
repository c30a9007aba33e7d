package status

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	nodes  = []config.Node{{Name: "n1", Address: "a:1", HTTP: "a:2"}, {Name: "n2", Address: "b:1"}, {Name: "n3", Address: "c:1"}}
	silent = answer{err: errors.New("silent")}
)

func membership(stores ...wire.StoreID) wire.Membership {
	var founders []wire.Node
	for _, s := range stores {
		founders = append(founders, wire.Node{Name: s.String(), Store: s})
	}
	return wire.FirstMembership(founders)
}

func from(store wire.StoreID, m wire.Membership) answer {
	return answer{welcome: wire.Welcome{Node: wire.Node{Store: store}, Membership: m, Serving: true}}
}

func TestOnlyDistinctStoresOfOneMembershipCount(t *testing.T) {
	ours, theirs, five := membership(1, 2, 3), membership(4, 5, 6), membership(1, 2, 3, 4, 5)
	for name, c := range map[string]struct {
		answers   []answer
		up        int
		canCommit bool
		reason    string // of n1
	}{
		"all":               {[]answer{from(1, ours), from(2, ours), from(3, ours)}, 3, true, ""},
		"two":               {[]answer{silent, from(2, ours), from(3, ours)}, 2, true, "silent"},
		"none":              {[]answer{silent, silent, silent}, 0, false, "silent"},
		"one store twice":   {[]answer{silent, from(2, ours), from(2, ours)}, 1, false, "silent"},
		"a replaced store":  {[]answer{from(9, ours), from(2, ours), silent}, 1, false, "not a member"},
		"a stranger":        {[]answer{from(4, theirs), from(2, ours), from(3, ours)}, 2, true, "belongs to cluster"},
		"one of each":       {[]answer{from(4, theirs), from(2, ours), silent}, 1, false, ""},
		"a file that omits": {[]answer{from(1, five), from(2, five), silent}, 2, false, ""},
	} {
		r := judge(nodes, c.answers)
		if r.Up() != c.up || r.CanCommit != c.canCommit || r.Nodes[0].Up != (c.reason == "") || !strings.Contains(r.Nodes[0].Reason, c.reason) {
			t.Errorf("%s: got %+v", name, r)
		}
	}
}

func TestReportJSON(t *testing.T) {
	m := membership(1, 2, 3)
	first, second := from(1, m), from(2, m)
	first.status = wire.Status{InDoubt: 4, Resources: []wire.ResourceStatus{{Name: "a", Reachable: true, Foreign: 2}}}
	second.status = wire.Status{InDoubt: 3, Resources: []wire.ResourceStatus{{Name: "a"}}}
	got, err := json.Marshal(judge(nodes, []answer{first, second, silent}))
	want := `{"nodes":[{"name":"n1","up":true,"address":"a:1"},{"name":"n2","up":true,"address":"b:1"},` +
		`{"name":"n3","up":false,"address":"c:1","reason":"silent"}],"in_doubt":4,"can_commit":true,` +
		`"resources":[{"name":"a","reachable_from":["n1"],"unreachable_from":["n2"],"foreign_branches":2}]}`
	if string(got) != want || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}
