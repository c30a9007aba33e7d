package config

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// A Joiner describes a node that is to be added to a cluster.
type Joiner struct {
	Name     string
	Host     string // by default the host of the cluster's nodes, if they share one
	BasePort int    // by default the cluster's
	// CA issues its certificate, if the cluster uses TLS. By default it is the one that Init made.
	CA *credential.Authority
}

// WriteJoiner writes NAME.toml, with join = true, and any certificate, beside the file f, and returns
// it. That directory must hold the file of some node, which gives the settings.
// The new node takes the first ports from the base on that no file there names,
// or on a host of its own the ports that the cluster's nodes share.
// If its file exists, the error matches ErrExists. The caller holds LockDir.
func WriteJoiner(f *File, j Joiner) (*File, error) {
	if err := CheckName(j.Name); err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(f.Path))
	if err != nil {
		return nil, err
	}
	path := NodeFile(dir, j.Name)
	for _, taken := range []string{path, filepath.Join(dir, j.Name)} {
		if _, err := os.Lstat(taken); err == nil {
			return nil, fmt.Errorf("%s already exists, and %w", taken, ErrExists)
		}
	}
	files, err := Siblings(f)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(files, func(s *File) bool { return s.Name != "" })
	if i < 0 {
		return nil, fmt.Errorf("%s holds no node's file to take the settings from", dir)
	}
	var known []Node
	for _, s := range files {
		known = append(known, s.Nodes...)
	}
	entry, err := j.place(f.Spec(), known)
	if err != nil {
		return nil, err
	}
	node := asNode(*files[i], entry, dir)
	node.Nodes, node.Join = append(slices.Clone(f.Nodes), entry), true
	certs, err := j.certify(&node, dir)
	if err != nil {
		return nil, err
	}
	// Each file appears whole, and the last only if it loads, so a second try can go on.
	for _, cert := range certs {
		if err := Replace(cert.path, cert.text); err != nil {
			return nil, err
		}
	}
	text := node.text(dir)
	written, err := fromText(path, text)
	if err != nil {
		return nil, err
	}
	return written, Replace(path, text)
}

// certify issues the node's certificate, unless the user has put one in place.
func (j Joiner) certify(node *File, dir string) (_ []newFile, err error) {
	if node.CAFile == "" {
		if !node.Plaintext && !credential.Loopback(node.Listen) {
			return nil, fmt.Errorf("the cluster has no TLS, and %w", credential.ErrPlaintext)
		}
		return nil, nil
	}
	node.CertFile, node.KeyFile = certFile(dir, j.Name), ""
	if _, err := os.Stat(node.CertFile); err == nil {
		_, err = credential.Open(node.Files)
		return nil, err
	}
	if j.CA == nil {
		if j.CA, err = node.Authority(); err != nil {
			return nil, fmt.Errorf("%w; without the CA's key, put the node's certificate and private key in %s", err, node.CertFile)
		}
	}
	cert, err := node.issue(j.CA, dir, j.Name)
	return []newFile{cert}, err
}

// place returns the joiner's addresses.
func (j Joiner) place(cluster Spec, known []Node) (entry Node, err error) {
	if slices.ContainsFunc(known, func(n Node) bool { return strings.EqualFold(n.Name, j.Name) }) {
		return entry, fmt.Errorf("the cluster's files already list a node %q", j.Name)
	}
	if j.Host == "" && len(slices.Compact(slices.Clone(cluster.Hosts))) > 1 {
		return entry, fmt.Errorf("the nodes are on several hosts, so %s needs its host named", j.Name)
	}
	host := cmp.Or(j.Host, cluster.Hosts[0])
	if err := checkHost(host); err != nil {
		return entry, fmt.Errorf("%w; give no scheme or port", err)
	}
	s := Spec{BasePort: cmp.Or(j.BasePort, cluster.BasePort)}
	used := map[string]bool{}
	for _, n := range known {
		for _, address := range []string{n.Address, n.Gossip, n.HTTP} {
			at, port, _ := net.SplitHostPort(address)
			used[port] = used[port] || !cluster.SamePorts || strings.EqualFold(at, host)
		}
	}
	free := func(address string) bool {
		_, port, _ := net.SplitHostPort(address)
		return !used[port]
	}
	for i := 0; i < maxListed && s.BasePort > 0 && s.BasePort+gossipOffset+i < math.MaxUint16; i++ {
		if entry = s.node(i, host); free(entry.Address) && free(entry.Gossip) && free(entry.HTTP) {
			entry.Name = j.Name
			return entry, nil
		}
	}
	return entry, fmt.Errorf("no ports are left from the base port %d; choose another", s.BasePort)
}

// maxListed leaves room in a file for nodes that are coming or going.
const maxListed = ballot.MaxAcceptors + 3

// Siblings returns the files in f's directory that use f's token, f's own included.
// It passes over files that are not a cluster's, and fails on a faulty one.
func Siblings(f *File) ([]*File, error) {
	dir := filepath.Dir(f.Path)
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var files []*File
	for _, e := range entries {
		path := filepath.Join(dir, e.Name())
		if filepath.Ext(path) != ".toml" {
			continue
		}
		if top, err := read(path); err != nil || !top.has("token_file") {
			continue
		}
		s, err := Load(path)
		if err != nil {
			return nil, err
		}
		if s.TokenFile == f.TokenFile {
			files = append(files, s)
		}
	}
	return files, nil
}
