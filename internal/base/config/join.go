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

// WriteJoiner writes a new node's file, NAME.toml with join = true, in f's directory, and
// returns it. With TLS it writes the node's certificate too. The directory must hold the
// file of some other node, whose settings are copied.
//
// The new node takes the first ports from the base on that no file there names. If the
// cluster's nodes all use the same ports, a node on a host of its own takes those.
//
// If the node's file exists, the error matches ErrExists. The caller holds LockDir.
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
	node.Nodes = append(slices.Clone(f.Nodes), entry)
	node.Join = true
	certs, err := j.certify(&node, dir)
	if err != nil {
		return nil, err
	}
	// Each file is written atomically, and the node's file last and only if it loads. A
	// failure therefore leaves nothing that would stop a second attempt.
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

// place chooses the new node's addresses, so that they clash with none of the known nodes'.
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
			// Where the nodes share their ports, a port is taken only on its own host.
			if !cluster.SamePorts || strings.EqualFold(at, host) {
				used[port] = true
			}
		}
	}
	free := func(address string) bool {
		_, port, _ := net.SplitHostPort(address)
		return !used[port]
	}
	for i := 0; i < maxListed && s.BasePort > 0 && s.BasePort+gossipOffset+i < math.MaxUint16; i++ {
		entry = s.node(i, host)
		if free(entry.Address) && free(entry.Gossip) && free(entry.HTTP) {
			entry.Name = j.Name
			return entry, nil
		}
	}
	return entry, fmt.Errorf("no ports are left from the base port %d; choose another", s.BasePort)
}

// maxListed bounds the nodes that a file lists. It exceeds the largest cluster, to allow
// for nodes that are being added or removed.
const maxListed = ballot.MaxAcceptors + 3

// Siblings returns the files in f's directory that use f's token, f's own included, and then those
// of the applications' bundles. It passes over files that are not a cluster's, and fails on a faulty one.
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
	bundles, err := bundleFiles(f)
	return append(files, bundles...), err
}
