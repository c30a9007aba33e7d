package config

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Variable returns the name of the environment variable that overrides a key.
func Variable(key string) string { return "PCNODE_" + strings.ToUpper(key) }

// Overrides reports whether an environment variable overrides a key.
func Overrides(variable string) bool {
	return slices.ContainsFunc(slices.Concat(sharedKeys, nodeOnlyKeys), func(key string) bool { return Variable(key) == variable })
}

// OwnKeys are the keys whose values no two nodes on one machine can share.
var OwnKeys = []string{"name", "data_dir", "listen", "gossip_listen", "http_listen", "cert_file", "key_file"}

// LoadToServe is Load for the process that runs a node: the environment overrides
// the file, and the node's certificate must be one that others will accept.
func LoadToServe(path string) (*File, error) {
	top, err := read(path)
	if err != nil {
		return nil, err
	}
	if err := top.override(); err != nil {
		return nil, err
	}
	f, err := load(path, top)
	if err != nil {
		return nil, err
	}
	if certs := f.Keys.Current().Certs; certs != nil && f.Name != "" {
		if err := certs.CheckNode(f.HostsOf(f.Name)[0]); err != nil {
			top.failf("cert_file", "%s: %w", f.CertFile, err)
			return nil, top.doc.err
		}
	}
	f.started = top.values
	return f, nil
}

// override replaces the table's values with those that the environment sets. A relative
// path from the environment is taken from the working directory, not from the file's.
func (t table) override() (err error) {
	for _, key := range slices.Concat(sharedKeys, nodeOnlyKeys) {
		text := strings.TrimSpace(os.Getenv(Variable(key)))
		if text == "" {
			continue
		}
		t.doc.variables["."+key] = Variable(key)
		t.values[key] = text
		if flag, parseErr := strconv.ParseBool(text); parseErr == nil && (key == "join" || key == "plaintext") {
			t.values[key] = flag
		}
		isPath := key == "data_dir" || strings.HasSuffix(key, "_file")
		if isPath && checkPath(text) == nil {
			if t.values[key], err = filepath.Abs(text); err != nil {
				return err
			}
		}
	}
	return nil
}
