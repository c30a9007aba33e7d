package status

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	nodes  = []config.Node{{Name: "n1", Address: "a:1"}, {Name: "n2", Address: "b:1"}, {Name: "n3", Address: "c:1"}}
	silent = Answer{Err: errors.New("silent")}
)

// Store 1 is n1's, and so is store 11.
func node(store wire.StoreID) wire.Node {
	return wire.Node{Name: fmt.Sprint("n", int(store%10)), Store: store}
}

func membership(stores ...wire.StoreID) wire.Membership {
	var founders []wire.Node
	for _, s := range stores {
		founders = append(founders, node(s))
	}
	return wire.FirstMembership(founders)
}

func from(store wire.StoreID, m wire.Membership) Answer {
	return Answer{Welcome: wire.Welcome{Node: node(store), Membership: m, Serving: true}, Status: wire.Status{Epoch: m.Epoch, Whole: true}}
}

func reportOf(answers ...Answer) Report {
	var all []*Answer
	for i, a := range answers {
		a.At = nodes[i]
		all = append(all, &a)
	}
	return newSurvey(all).Report(&config.File{Nodes: nodes})
}

func TestOnlyDistinctStoresOfOneMembershipCount(t *testing.T) {
	ours, theirs, five := membership(1, 2, 3), membership(11, 12, 13), membership(1, 2, 3, 4, 5)
	later := ours
	later.Epoch++
	for name, c := range map[string]struct {
		answers   []Answer
		up        int
		canCommit bool
		reason    string // of n1
	}{
		"all":               {[]Answer{from(1, ours), from(2, ours), from(3, ours)}, 3, true, ""},
		"two":               {[]Answer{silent, from(2, ours), from(3, ours)}, 2, true, "silent"},
		"none":              {[]Answer{silent, silent, silent}, 0, false, "silent"},
		"one store twice":   {[]Answer{from(2, ours), from(2, ours), silent}, 1, false, `leads to node "n2"`},
		"a replaced store":  {[]Answer{from(11, ours), from(2, ours), silent}, 1, false, "not a member"},
		"another cluster":   {[]Answer{from(11, theirs), from(2, ours), from(3, ours)}, 2, true, "belongs to cluster"},
		"one of each":       {[]Answer{from(11, theirs), from(2, ours), silent}, 1, false, ""},
		"a file that omits": {[]Answer{from(1, five), from(2, five), silent}, 2, false, ""},
		"two behind":        {[]Answer{from(1, ours), from(2, ours), from(3, later)}, 1, false, "in epoch 1, not 2"},
	} {
		r := reportOf(c.answers...)
		if r.Up() != c.up || r.CanCommit != c.canCommit || r.Nodes[0].Up != (c.reason == "") || !strings.Contains(r.Nodes[0].Reason, c.reason) {
			t.Errorf("%s: got %+v", name, r)
		}
	}
}

func TestReportJSON(t *testing.T) {
	m := membership(1, 2)
	m.Epoch = 2
	first, second := from(1, m), from(2, m)
	first.Status = wire.Status{
		InDoubt: 4, Epoch: 2, Whole: true, Refusing: wire.RefusedDisk, FloorMs: 1000, HorizonMs: 9000,
		Resources: []wire.ResourceStatus{{Name: "a", Reachable: true, Foreign: 2, Store: 7}},
	}
	second.Welcome.Serving = false
	second.Status = wire.Status{InDoubt: 3, Epoch: 2, HorizonMs: 8000, Resources: []wire.ResourceStatus{{Name: "a", Store: 8, Damaged: 1}}}
	got, err := json.Marshal(reportOf(first, second, from(3, m)))
	want := fmt.Sprintf(`{"nodes":[{"name":"n1","up":true,"address":"a:1","store":"%v","refusing":"%v"},`+
		`{"name":"n2","up":true,"address":"b:1","store":"%v","copying":true,"waiting_for_majority":true}],"in_doubt":4,"can_commit":false,`+
		`"reason":"no majority of the nodes is up and takes votes",`+
		`"resources":[{"name":"a","can_commit":false,"reason":"the nodes do not agree on which database it is",`+
		`"reachable_from":["n1"],"unreachable_from":["n2"],"foreign_branches":2,"damaged_branches":1,"held_branches":0,`+
		`"stores":{"n1":"%v","n2":"%v"},"stores_differ":true}],"epoch":2,"changing":true,`+
		`"outsiders":[{"name":"n3","address":"c:1","state":"removed"}],"forgotten_before":"1970-01-01T00:00:01Z","forgetting_lag_seconds":7}`,
		wire.StoreID(1), wire.RefusedDisk, wire.StoreID(2), wire.StoreID(7), wire.StoreID(8))
	if string(got) != want || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}
