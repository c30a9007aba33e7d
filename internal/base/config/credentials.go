package config

import (
	"cmp"
	"errors"
	"net"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

func (f *File) readCredentials(top table, dir string) {
	top.require("token_file")
	path := func(key string) string {
		if path := top.text(key, checkPath); path != "" {
			return resolve(dir, path)
		}
		return ""
	}
	f.Files = credential.Files{
		TokenFile: path("token_file"), AdminKeyFile: path("admin_key_file"), NodeKeyFile: path("node_key_file"),
		CAFile: path("ca_file"), CertFile: path("cert_file"), KeyFile: path("key_file"), Plaintext: top.flag("plaintext"),
	}
	switch {
	case f.CAFile != "" && f.Plaintext:
		top.failf("plaintext", "plaintext and ca_file exclude each other")
	case f.CAFile != "" && f.Name != "":
		f.CertFile = cmp.Or(f.CertFile, certFile(dir, f.Name))
	case f.CAFile != "":
		top.require("cert_file")
	default:
		for _, key := range []string{"cert_file", "key_file"} {
			if top.has(key) {
				top.failf(key, "%s needs ca_file, which turns TLS on", key)
			}
		}
	}
	if top.doc.rereading {
		return
	}
	var err error
	f.Keys, err = credential.Open(f.Files)
	if fault, ok := errors.AsType[*credential.Error](err); ok {
		top.failf(fault.Setting, "%w", fault)
		return
	}
	f.Token = f.Keys.Current().Key(credential.Application)
}

func certFile(dir, name string) string { return filepath.Join(dir, name+".pem") }

// checkExposure refuses a node that would serve plain text beyond loopback, unless its
// file sets plaintext = true.
func (f *File) checkExposure(top table) {
	if f.CAFile != "" || f.Plaintext {
		return
	}
	for _, l := range [][2]string{{"listen", f.Listen}, {"http_listen", f.HTTPListen}} {
		if key, address := l[0], l[1]; !credential.Loopback(address) {
			top.failf(key, "%s is %s, and %w", key, address, credential.ErrPlaintext)
		}
	}
}

// HostsOf returns the hosts of a node's addresses in f: that of the protocol, then that of HTTP.
func (f *File) HostsOf(name string) (hosts []string) {
	for _, n := range f.Nodes {
		for _, address := range []string{n.Address, n.HTTP} {
			if host, _, err := net.SplitHostPort(address); err == nil && n.Name == name {
				hosts = append(hosts, host)
			}
		}
	}
	return hosts
}

// Authority returns the CA that Init made, whose key is beside f's CA file.
func (f *File) Authority() (*credential.Authority, error) {
	return credential.LoadAuthority(f.CAFile, f.CAKeyFile())
}

// CAKeyFile returns where Init put the CA's key. Only issuing needs it.
func (f *File) CAKeyFile() string { return filepath.Join(filepath.Dir(f.CAFile), caKeyFile) }

// issue gives f a new certificate, in one file with its key so that the two
// can be replaced in one step.
func (f *File) issue(ca *credential.Authority, dir, name string) (newFile, error) {
	f.CertFile, f.KeyFile = certFile(dir, name), ""
	cert, key, err := ca.Issue(name, f.HostsOf(f.Name)...)
	return newFile{f.CertFile, cert + key}, err
}
