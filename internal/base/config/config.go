// Package config reads and writes a cluster's files. The files of nodes,
// applications and operators share one schema, and differ in the keys they set.
//
// [Load] reads and checks one [File], and reports a fault with its line. [Init] writes
// all the files of a new cluster from a [Spec], and [WriteJoiner] those of a node that is
// to be added. [File.Save] and [File.Relist] change a file atomically.
//
// The SDK imports this package, so it must not import a node's dependencies. No
// error from it holds a credential or a resource's URL.
package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
)

// A File is a configuration file and the credentials that it names. The paths
// in it are absolute.
type File struct {
	Path      string // as given to Load
	Nodes     []Node
	Resources []Resource // in the file's order

	credential.Files
	Keys  *credential.Keyring // follows those files as they change
	Token []byte              // the applications' key when the file was loaded

	// The rest is set only in a node's file.
	Name                             string
	DataDir                          string
	Listen, GossipListen, HTTPListen string
	Retention                        time.Duration // how long outcomes can be queried
	Join                             bool          // the node waits to be added, and never forms a cluster

	started map[string]any // the values that LoadToServe found, for Reread
}

const (
	// DefaultRetention is a node's retention unless its file sets another.
	DefaultRetention = time.Hour
	minRetention     = 100 * time.Millisecond
)

// URL returns the base URL of a node's HTTP server, or "" if the file names none.
func (f *File) URL(n Node) string {
	if n.HTTP == "" {
		return ""
	}
	return f.Keys.URL(n.HTTP)
}

// A Node is a member of the cluster. Its addresses are HOST:PORT, as others reach it.
type Node struct {
	Name    string
	Address string // of the commit protocol
	Gossip  string // optional outside a node's file
	HTTP    string // optional outside a node's file
}

// listenAddresses returns n with the addresses that it listens on by default.
func (n Node) listenAddresses() Node {
	for _, address := range []*string{&n.Address, &n.Gossip, &n.HTTP} {
		if host, port, err := net.SplitHostPort(*address); err == nil {
			*address = net.JoinHostPort(bindHost(host), port)
		}
	}
	return n
}

// Resource returns the resource that has the name.
func (f *File) Resource(name string) (Resource, bool) {
	for _, r := range f.Resources {
		if r.Name == name {
			return r, true
		}
	}
	return Resource{}, false
}

// self returns the entry of the node whose file this is.
func (f *File) self() (Node, bool) { return f.Node(f.Name) }

var (
	namePattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_-]*$`)
	hostPattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}$`)
)

// CheckName refuses what cannot name a node or a resource. The error does not
// quote the name, which may be a misplaced URL.
func CheckName(name string) error {
	if len(name) > limit.Name || !namePattern.MatchString(name) {
		return fmt.Errorf(`a name is 1 to %d ASCII letters, digits, "_" and "-", and does not start with "-"`, limit.Name)
	}
	return nil
}

func checkNodeCount(n int) error {
	if n < 1 || n > ballot.MaxAcceptors || n%2 == 0 {
		return fmt.Errorf("a cluster has an odd number of nodes from 1 to %d, not %d", ballot.MaxAcceptors, n)
	}
	return nil
}

func checkRetention(text string) error {
	if d, err := time.ParseDuration(text); err != nil || d < minRetention {
		return fmt.Errorf(`the value must be a duration of at least %v, such as "90s", "30m" or "24h"`, minRetention)
	}
	return nil
}

// checkHost refuses a host that others cannot dial.
func checkHost(host string) error {
	ip, err := netip.ParseAddr(host)
	switch {
	case err == nil && ip.IsUnspecified():
		return errors.New("the host must be one that others can reach, not a wildcard")
	case err != nil && !hostPattern.MatchString(host):
		return errors.New("the host must be a name or an IP address")
	default:
		return nil
	}
}

func checkAddress(address string) error {
	host, err := hostOf(address)
	if err != nil {
		return err
	}
	return checkHost(host)
}

// checkListen also accepts the addresses that mean every interface.
func checkListen(address string) error {
	host, err := hostOf(address)
	if err != nil || host == "" || net.ParseIP(host) != nil {
		return err
	}
	return checkHost(host)
}

func hostOf(address string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if n, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || n == 0 {
		return "", errors.New(`an address is HOST:PORT with a port from 1 to 65535, such as "127.0.0.1:7411" or "[::1]:7411"`)
	}
	return host, nil
}
