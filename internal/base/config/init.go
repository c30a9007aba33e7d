package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

type newFile struct{ path, text string }

// files returns the cluster's files in the order in which to write them. The client's
// comes last, so that a process that finds it can count on all the others.
func (s Spec) files(dir string) (files []newFile, err error) {
	client := File{Resources: s.Resources}
	client.TokenFile = filepath.Join(dir, tokenFile)
	client.Plaintext = s.Plaintext
	for i := range s.Nodes {
		client.Nodes = append(client.Nodes, s.node(i, s.host(i)))
	}
	if s.Secure() {
		client.CAFile = filepath.Join(dir, caFile)
		if files, err = authorityFiles(&s, dir); err != nil {
			return nil, err
		}
	}
	admin := client
	admin.AdminKeyFile = filepath.Join(dir, adminKeyFile)
	node := admin
	node.NodeKeyFile = filepath.Join(dir, nodeKeyFile)
	for _, path := range []string{node.TokenFile, node.AdminKeyFile, node.NodeKeyFile} {
		files = append(files, newFile{path, NewSecret() + "\n"})
	}

	add := func(f File, name string) {
		if s.CA != nil {
			cert, issueErr := f.issue(s.CA, dir, name)
			files = append(files, cert)
			err = errors.Join(err, issueErr)
		}
		files = append(files, newFile{NodeFile(dir, name), f.text(dir)})
	}
	for _, n := range client.Nodes {
		add(asNode(node, n, dir), n.Name)
	}
	add(admin, "admin")
	add(client, "client")
	return files, err
}

// authorityFiles returns the CA's files, and makes the CA first if s has none. The private
// key is written only for a CA that is made here, never for one that the user gave.
func authorityFiles(s *Spec, dir string) (files []newFile, err error) {
	if s.CA == nil {
		if s.CA, err = credential.NewAuthority(); err != nil {
			return nil, err
		}
		key, err := s.CA.KeyPEM()
		if err != nil {
			return nil, err
		}
		files = append(files, newFile{filepath.Join(dir, caKeyFile), key})
	}
	return append(files, newFile{filepath.Join(dir, caFile), s.CA.CertPEM(nil)}), nil
}

// asNode returns f with the default settings of node n, whose file is in dir.
func asNode(f File, n Node, dir string) File {
	bind := n.listenAddresses()
	f.Name = n.Name
	f.DataDir = filepath.Join(dir, n.Name)
	f.Listen, f.GossipListen, f.HTTPListen = bind.Address, bind.Gossip, bind.HTTP
	return f
}

// Init writes a new cluster's files and credentials into dir, for their owner
// only. If it fails, it leaves none of them.
func Init(dir string, s Spec) error {
	if err := s.Check(); err != nil {
		return err
	}
	if err := refuseExisting(dir); err != nil {
		return err
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	_, statErr := os.Stat(dir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	files, err := s.files(dir)
	if err == nil {
		err = createAll(files)
	}
	if exists, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrExist) {
		err = fmt.Errorf("%s already exists, and %w", exists.Path, ErrExists)
	}
	if err != nil && statErr != nil {
		_ = os.Remove(dir) // fails only if somebody else has written there
	}
	return err
}

// refuseExisting fails if dir holds any of a cluster's files. That includes the nodes' data
// directories, because a new cluster's nodes would take the old stores for their own.
func refuseExisting(dir string) error {
	names := []string{ClientFile, AdminFile, tokenFile, adminKeyFile, nodeKeyFile}
	for i := range ballot.MaxAcceptors {
		names = append(names, NodeFile("", nodeName(i)), nodeName(i))
	}
	for _, name := range names {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return fmt.Errorf("%s already exists, and %w", filepath.Join(dir, name), ErrExists)
		}
	}
	return nil
}

// createAll creates every file or, if one fails, removes those that it has created.
func createAll(files []newFile) error {
	for i, f := range files {
		if err := create(f.path, f.text); err != nil {
			for _, written := range files[:i] {
				err = errors.Join(err, os.Remove(written.path))
			}
			return err
		}
	}
	return nil
}
