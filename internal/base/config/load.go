package config

import (
	"cmp"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

const maxFile = 1 << 20

var (
	// A file that sets any of nodeOnlyKeys is a node's file.
	nodeOnlyKeys = []string{"name", "data_dir", "listen", "gossip_listen", "http_listen", "node_key_file", "retention", "join"}
	topKeys      = slices.Concat(sharedKeys, []string{"nodes", "resources"}, nodeOnlyKeys)
	sharedKeys   = []string{"token_file", "admin_key_file", "ca_file", "cert_file", "key_file", "plaintext"}
	entryKeys    = []string{"name", "address", "gossip", "http"}
)

// Load reads and checks a file and the credentials that it names. It does not
// look up a resource's env: or file: value, which Resource.URL does. Its errors are of
// type *textutil.FileError.
func Load(path string) (*File, error) {
	top, err := read(path)
	if err != nil {
		return nil, err
	}
	return load(path, top)
}

func load(path string, top table) (*File, error) {
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, position{path: path}.wrap(err)
	}
	refuseUnknown(top, topKeys)
	isNode := slices.ContainsFunc(nodeOnlyKeys, top.has)
	f := &File{Path: path, Nodes: readNodes(top, isNode), Resources: readResources(top.table("resources"), dir)}
	if isNode {
		f.readSelf(top, dir)
	}
	f.readCredentials(top, dir)
	if isNode {
		f.checkExposure(top)
	}
	if top.doc.err != nil {
		return nil, top.doc.err
	}
	return f, nil
}

func read(path string) (table, error) {
	text, err := textutil.ReadFile(path, maxFile)
	if err != nil {
		return table{}, err
	}
	return parse(path, text)
}

func refuseUnknown(t table, known []string) {
	for _, key := range t.keys() {
		switch {
		case slices.Contains(known, key):
		case slices.Contains(topKeys, key):
			failMisplaced(t, key)
		case credential.LooksSecret(key):
			t.failf(key, "unknown key; the keys here are %s", strings.Join(known, ", "))
		default:
			t.failf(key, "unknown key %.64q; the nearest valid one is %q", key, Nearest(key, known))
		}
	}
}

// failMisplaced explains a setting that was added at the end of the file, where
// TOML takes it for part of the last table.
func failMisplaced(t table, key string) {
	t.failf(key, "%s belongs at the top of the file, before the first [heading]", key)
}

func readNodes(top table, isNode bool) []Node {
	var nodes []Node
	names, addresses := map[string]int{}, map[string]int{}
	for _, t := range top.tables("nodes") {
		refuseUnknown(t, entryKeys)
		t.require("name", "address")
		if isNode {
			t.require("gossip", "http")
		}
		unique := func(key string, check func(string) error, lines map[string]int) string {
			value := t.text(key, check)
			// Host names ignore case, and so may the file system that holds the stores.
			if line, taken := lines[strings.ToLower(value)]; taken && value != "" {
				t.failf(key, "%s %q is already used on line %d", key, value, line)
			}
			lines[strings.ToLower(value)] = t.at(key).line
			return value
		}
		nodes = append(nodes, Node{
			Name:    unique("name", CheckName, names),
			Address: unique("address", checkAddress, addresses),
			Gossip:  unique("gossip", checkAddress, addresses),
			HTTP:    unique("http", checkAddress, addresses),
		})
	}
	if len(nodes) == 0 || len(nodes) > maxListed {
		top.failf("nodes", "[[nodes]]: a file lists 1 to %d nodes, not %d", maxListed, len(nodes))
	}
	return nodes
}

func readResources(t table, dir string) []Resource {
	var resources []Resource
	for _, name := range t.keys() {
		if err := CheckName(name); err != nil {
			t.failf(name, "bad resource name: %w", err)
		}
		if value, _ := t.values[name].(string); slices.Contains(topKeys, name) && checkResourceValue(value) != nil {
			failMisplaced(t, name)
		}
		resources = append(resources, Resource{name, t.text(name, checkResourceValue), t.at(name), dir})
	}
	if len(resources) > limit.Resources {
		t.failf("", "%d resources are over the limit of %d", len(resources), limit.Resources)
	}
	return resources
}

func (f *File) readSelf(top table, dir string) {
	top.require("name", "node_key_file", "admin_key_file")
	f.Name = top.text("name", CheckName)
	self, ok := f.self()
	if !ok && len(f.Nodes) > 0 {
		var names []string
		for _, n := range f.Nodes {
			names = append(names, n.Name)
		}
		top.failf("name", "name %q is not among the [[nodes]]; the nearest is %q", f.Name, Nearest(f.Name, names))
	}
	f.DataDir = resolve(dir, cmp.Or(top.text("data_dir", checkPath), f.Name))
	self = self.listenAddresses()
	f.Listen = cmp.Or(top.text("listen", checkListen), self.Address)
	f.GossipListen = cmp.Or(top.text("gossip_listen", checkListen), self.Gossip)
	f.HTTPListen = cmp.Or(top.text("http_listen", checkListen), self.HTTP)
	retention, _ := time.ParseDuration(top.text("retention", checkRetention)) // zero if it is absent
	f.Retention = cmp.Or(retention, DefaultRetention)
	f.Join = top.flag("join")
}

func checkPath(path string) error {
	switch {
	case path == "":
		return errors.New("the path is empty")
	case credential.LooksSecret(path):
		return credential.ErrNotAPath
	default:
		return nil
	}
}

func resolve(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}
