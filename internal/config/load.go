package config

import (
	"bytes"
	"cmp"
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/textfile"
	"github.com/paxoscommit/paxoscommit/wire"
)

const maxFile = 1 << 20

var (
	// nodeOnlyKeys make a file a node's.
	nodeOnlyKeys = []string{"name", "data_dir", "listen", "gossip_listen", "http_listen", "node_key_file"}
	topKeys      = append([]string{"token_file", "admin_key_file", "nodes", "resources"}, nodeOnlyKeys...)
	entryKeys    = []string{"name", "address", "gossip", "http"}
)

// Load reads and checks a file and the credentials that it names. It leaves
// resources unresolved. Its errors are of type *textfile.Error.
func Load(path string) (*File, error) {
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, position{path: path}.wrap(err)
	}
	top, err := parse(path, text)
	if err != nil {
		return nil, err
	}
	refuseUnknown(top, topKeys)
	isNode := slices.ContainsFunc(nodeOnlyKeys, top.has)
	f := &File{Path: path, Nodes: readNodes(top, isNode), Resources: readResources(top.table("resources"), dir)}
	if isNode {
		f.readSelf(top, dir)
	}
	f.readCredentials(top, dir)
	if top.doc.err != nil {
		return nil, top.doc.err
	}
	return f, nil
}

func refuseUnknown(t table, known []string) {
	for _, key := range t.keys() {
		switch {
		case slices.Contains(known, key):
		case slices.Contains(topKeys, key):
			failMisplaced(t, key)
		case looksSecret(key):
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
	if err := checkNodeCount(len(nodes)); err != nil {
		top.failf("nodes", "[[nodes]]: %w", err)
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
	if len(resources) > wire.MaxResources {
		t.failf("", "%d resources are over the limit of %d", len(resources), wire.MaxResources)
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
	f.Listen = cmp.Or(top.text("listen", checkListen), self.Address)
	f.GossipListen = cmp.Or(top.text("gossip_listen", checkListen), self.Gossip)
	f.HTTPListen = cmp.Or(top.text("http_listen", checkListen), self.HTTP)
}

func (f *File) readCredentials(top table, dir string) {
	top.require("token_file")
	var earlier [][]byte
	read := func(key string) (path string, secret []byte) {
		if path = top.text(key, checkPath); path == "" {
			return "", nil
		}
		path = resolve(dir, path)
		secret, err := ReadSecret(path)
		switch {
		case err != nil:
			top.failf(key, "%s: %w", key, err)
		case f.Name != "" && len(secret) < minSecret:
			top.failf(key, "%s: the credential in %s is shorter than %d characters", key, path, minSecret)
		case slices.ContainsFunc(earlier, func(e []byte) bool { return bytes.Equal(e, secret) }):
			top.failf(key, "%s: the token, the admin key and the node key must all differ", key)
		}
		earlier = append(earlier, secret)
		return path, secret
	}
	f.TokenFile, f.Token = read("token_file")
	f.AdminKeyFile, f.AdminKey = read("admin_key_file")
	f.NodeKeyFile, f.NodeKey = read("node_key_file")
}

func checkPath(path string) error {
	switch {
	case path == "":
		return errors.New("the path is empty")
	case looksSecret(path):
		return errors.New("the value must be a path, not a credential or a URL")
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
