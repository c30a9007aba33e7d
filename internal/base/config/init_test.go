package config

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func initIn(t *testing.T, s Spec) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "cluster")
	if err := Init(dir, s); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestInitWritesEachRoleItsFile(t *testing.T) {
	first := initIn(t, Spec{Nodes: 3, BasePort: 7400})
	dir := first + " moved"
	if err := os.Rename(first, dir); err != nil {
		t.Fatal(err)
	}
	client, admin := must(Load(filepath.Join(dir, ClientFile))), must(Load(filepath.Join(dir, AdminFile)))
	n2 := must(Load(NodeFile(dir, "n2")))

	want := Node{"n2", "127.0.0.1:7412", "127.0.0.1:7422", "127.0.0.1:7402"}
	if len(client.Nodes) != 3 || client.Nodes[1] != want || !slices.Equal(n2.Nodes, client.Nodes) {
		t.Errorf("nodes: %v and %v", client.Nodes, n2.Nodes)
	}
	if got := (Node{n2.Name, n2.Listen, n2.GossipListen, n2.HTTPListen}); got != want || n2.DataDir != filepath.Join(dir, "n2") {
		t.Errorf("n2 is %v in %s", got, n2.DataDir)
	}
	if client.Keys.Has(credential.Admin) || client.Keys.Has(credential.Node) || admin.Keys.Has(credential.Node) {
		t.Error("a file has a credential beyond its role")
	}
	key := func(f *File, role credential.Role) []byte { return f.Keys.Current().Key(role) }
	if len(client.Token) != 64 || len(key(n2, credential.Node)) != 64 || len(key(admin, credential.Admin)) != 64 ||
		!bytes.Equal(client.Token, n2.Token) || !bytes.Equal(key(admin, credential.Admin), key(n2, credential.Admin)) {
		t.Error("the credentials are not shared 256-bit keys")
	}
	entries := must(os.ReadDir(dir))
	for _, e := range entries {
		if mode := must(e.Info()).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", e.Name(), mode)
		}
	}
	if len(entries) != 8 {
		t.Errorf("wrote %v", entries)
	}
}

func TestInitBindsByKindOfHost(t *testing.T) {
	spec := Spec{Nodes: 3, BasePort: 100, Hosts: []string{"db.example", "2001:db8::1", "localhost"}}
	dir := initIn(t, spec)
	for name, want := range map[string]string{"n1": "0.0.0.0:111", "n2": "[2001:db8::1]:112", "n3": "127.0.0.1:113"} {
		if got := must(Load(NodeFile(dir, name))).Listen; got != want {
			t.Errorf("%s listens on %s, want %s", name, got, want)
		}
	}
	if !spec.Exposed() || (Spec{Hosts: []string{"localhost", "::1"}}).Exposed() {
		t.Error("Exposed is wrong")
	}
}

func TestInitRefusesBadSpecs(t *testing.T) {
	one := func(r ...Resource) Spec { return Spec{Nodes: 1, BasePort: 1, Resources: r} }
	good := Resource{Name: "a", Value: "env:A"}
	for want, spec := range map[string]Spec{
		"odd number":      {Nodes: 2, BasePort: 1},
		"not 9":           {Nodes: 9, BasePort: 1},
		"from 1 to 65512": {Nodes: 3, BasePort: 65513},
		"one host each":   {Nodes: 3, BasePort: 1, Hosts: []string{"a"}},
		"no scheme":       {Nodes: 1, BasePort: 1, Hosts: []string{"a:80"}},
		"wildcard":        {Nodes: 1, BasePort: 1, Hosts: []string{"0.0.0.0"}},
		"twice":           one(good, good),
		"1 to 63":         one(Resource{Name: "postgres://u:hunter2@h/d?sslmode", Value: "disable"}),
		"must be a URL":   one(Resource{Name: "a", Value: "u:hunter2@h/d"}),
		"not UTF-8":       one(Resource{Name: "a", Value: "kv://:\xff@h:1"}),
	} {
		dir := filepath.Join(t.TempDir(), "cluster")
		if err := Init(dir, spec); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, want)
		}
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("%s: the directory was made", want)
		}
	}
}

func TestInitNeverOverwrites(t *testing.T) {
	for _, name := range []string{"token", "client.toml", "n5.toml", "n1"} {
		dir := t.TempDir()
		write(t, filepath.Join(dir, name), "mine")
		err := Init(dir, Spec{Nodes: 3, BasePort: 1})
		if !errors.Is(err, ErrExists) || len(must(os.ReadDir(dir))) != 1 || string(must(os.ReadFile(filepath.Join(dir, name)))) != "mine" {
			t.Errorf("with %s: %v, leaving %v", name, err, must(os.ReadDir(dir)))
		}
	}
}

func TestFailedWriteLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	err := createAll([]newFile{{filepath.Join(dir, "a"), "a"}, {filepath.Join(dir, "absent", "b"), "b"}})
	if left := must(os.ReadDir(dir)); err == nil || len(left) > 0 {
		t.Errorf("got %v, leaving %v", err, left)
	}
}

func TestSaveKeepsTheListenerWhenTheAddressMoves(t *testing.T) {
	path := NodeFile(initIn(t, Spec{Nodes: 1, BasePort: 7400}), "n1")
	f := must(Load(path))
	f.Nodes[0].Address = "127.0.0.1:9"
	if err := f.Save(path); err != nil {
		t.Fatal(err)
	}
	if f = must(Load(path)); f.Nodes[0].Address != "127.0.0.1:9" || f.Listen != "127.0.0.1:7411" {
		t.Errorf("reached at %s, listens on %s", f.Nodes[0].Address, f.Listen)
	}
}

func FuzzResourceValueRoundTrips(f *testing.F) {
	for _, s := range []string{"", `a"b'c\d#e,f=g`, "'''\"\"\"", "\x00\a\t\r\n\x7f\u0085\u2028", "é😀\ufeff\ufffd "} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		want := "postgres://" + s
		if checkResourceValue(want) != nil {
			t.Skip()
		}
		dir := initIn(t, Spec{Nodes: 1, BasePort: 1, Resources: []Resource{{Name: "a", Value: want}}})
		if got, _ := must(Load(filepath.Join(dir, ClientFile))).Resource("a"); got.Value != want {
			t.Errorf("got %q, want %q", got.Value, want)
		}
	})
}
