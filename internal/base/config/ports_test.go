package config

import (
	"path/filepath"
	"testing"
)

func TestSamePorts(t *testing.T) {
	dir := initIn(t, Spec{Nodes: 3, BasePort: 7400, Hosts: []string{"a", "b", "c"}, SamePorts: true})
	admin := must(Load(filepath.Join(dir, AdminFile)))
	if want := (Node{"n3", "c:7411", "c:7421", "c:7401"}); admin.Nodes[2] != want {
		t.Errorf("got %v, want %v", admin.Nodes[2], want)
	}
	for _, want := range []Node{{"n4", "d:7411", "d:7421", "d:7401"}, {"n5", "d:7412", "d:7422", "d:7402"}} {
		if got, _ := must(WriteJoiner(admin, Joiner{Name: want.Name, Host: "d"})).self(); got != want {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	for _, hosts := range [][]string{nil, {"a", "b", "A"}} {
		if (Spec{Nodes: 3, BasePort: 7400, Hosts: hosts, SamePorts: true}).Check() == nil {
			t.Errorf("the same ports were allowed on the hosts %q", hosts)
		}
	}
}
