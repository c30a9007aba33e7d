package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unicode"
)

// Save writes f to path, for its owner only, and replaces what is there in one
// step. It writes the paths of the credentials, not the credentials.
func (f *File) Save(path string) error {
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return err
	}
	return Replace(path, f.text(dir))
}

// Replace atomically and durably writes a file that only its owner can read. If this
// process may change a file's owner, the new file gets that of the one it replaces.
func Replace(path, text string) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	temp := filepath.Join(filepath.Dir(path), "."+NewSecret()[:16])
	if err := create(temp, text); err != nil {
		return err
	}
	// With no file to replace, the directory's owner is used. Otherwise a command run as
	// root would write a file that the service's user cannot read.
	for _, model := range []string{path, filepath.Dir(path)} {
		if info, err := os.Stat(model); err == nil {
			copyOwner(info, temp)
			break
		}
	}
	if err := os.Rename(temp, path); err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// create durably writes a file that must not exist, or leaves none.
func create(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// text returns the TOML for a file in dir.
func (f *File) text(dir string) string {
	w := &writer{dir: dir}
	switch {
	case f.Name != "":
		f.writeSelf(w)
	case f.AdminKeyFile != "":
		w.line("# For operators. Paths are relative to this file.")
	default:
		w.line("# For applications, `pcnode status` and `pcnode exec`. Paths are relative to this file.")
	}
	w.line("\n# Credentials. Whoever can read one can act in its role.")
	w.path("token_file", f.TokenFile)
	w.path("admin_key_file", f.AdminKeyFile)
	w.path("node_key_file", f.NodeKeyFile)
	f.writeTLS(w)

	w.line("\n# The nodes, and where to reach each. Every file lists the same ones.")
	w.nodes(f.Nodes)

	w.line(`# NAME = "URL", or "env:VARIABLE" or "file:PATH" to keep a password out of this file.`)
	w.line("# Nodes finish what applications leave prepared, so every file needs every resource.")
	w.line("[resources]")
	for _, r := range f.Resources {
		w.set(r.Name, r.Value)
	}
	return w.String()
}

func (f *File) writeSelf(w *writer) {
	w.line("# For `pcnode serve`. Paths are relative to this file.")
	w.set("name", f.Name)
	w.line("\n# The node's votes are in data_dir, by default the directory with its name.")
	w.line("# Never restore that from a copy: the node would forget its promises.")
	if f.DataDir != filepath.Join(w.dir, f.Name) {
		w.path("data_dir", f.DataDir)
	}
	if f.Retention != 0 && f.Retention != DefaultRetention {
		w.set("retention", f.Retention.String())
	}
	if f.Join {
		w.line("\n# This node waits for `pcnode member add`, and never forms a cluster.\njoin = true")
	}
	w.line("\n# listen, gossip_listen and http_listen default to this node's entry below,")
	w.line("# and to every interface where that has a host name.")
	self, _ := f.self()
	self = self.listenAddresses()
	for _, l := range [][3]string{
		{"listen", f.Listen, self.Address},
		{"gossip_listen", f.GossipListen, self.Gossip},
		{"http_listen", f.HTTPListen, self.HTTP},
	} {
		if key, value, byDefault := l[0], l[1], l[2]; value != byDefault {
			w.set(key, value)
		}
	}
}

func (f *File) writeTLS(w *writer) {
	if f.Plaintext {
		w.line("\n# Whoever can tap the network can read the token, and alter votes.\nplaintext = true")
	}
	if f.CAFile == "" {
		return
	}
	w.line("\n# TLS. A node's cert_file is NAME.pem by default. It holds the private key unless key_file is set.")
	w.path("ca_file", f.CAFile)
	if f.Name == "" || f.CertFile != certFile(w.dir, f.Name) {
		w.path("cert_file", f.CertFile)
	}
	w.path("key_file", f.KeyFile)
}

type writer struct {
	strings.Builder
	dir string
}

func (w *writer) line(s string) { w.WriteString(s + "\n") }

func (w *writer) nodes(nodes []Node) {
	for _, n := range nodes {
		w.line("[[nodes]]")
		w.set("name", n.Name)
		w.set("address", n.Address)
		w.set("gossip", n.Gossip)
		w.set("http", n.HTTP)
		w.line("")
	}
}

// path keeps a path that is inside the file's directory relative to it.
func (w *writer) path(key, path string) {
	if rel, err := filepath.Rel(w.dir, path); err == nil && filepath.IsLocal(rel) {
		path = rel
	}
	w.set(key, path)
}

// set writes nothing for an empty value.
func (w *writer) set(key, value string) {
	if value == "" {
		return
	}
	w.WriteString(key + ` = "`)
	for _, r := range value {
		switch {
		case r == '"' || r == '\\':
			w.WriteString(`\` + string(r))
		case unicode.IsControl(r):
			fmt.Fprintf(w, `\u%04X`, r)
		default:
			w.WriteRune(r)
		}
	}
	w.line(`"`)
}
