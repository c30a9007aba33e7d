package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
)

// The files that Init writes, besides one for each node.
const (
	ClientFile   = "client.toml"
	AdminFile    = "admin.toml"
	tokenFile    = "token"
	adminKeyFile = "admin.key"
	nodeKeyFile  = "node.key"
	caFile       = "ca.pem"
	caKeyFile    = "ca.key"
)

// Each port of node i, counted from 1, is the base port plus one of these offsets plus i.
const (
	httpOffset     = 0
	protocolOffset = 10
	gossipOffset   = 20

	// DefaultBasePort is the base of a cluster's ports unless another is chosen.
	DefaultBasePort = 7400
	// PortSpan is how many ports, from the base on, the largest cluster spans.
	PortSpan = gossipOffset + maxListed + 1
)

const loopback = "127.0.0.1"

// ErrExists means that a directory already holds some of a cluster's files.
var ErrExists = errors.New("a cluster's files are never overwritten")

// A Spec describes a new cluster.
type Spec struct {
	Nodes     int
	BasePort  int
	Hosts     []string // one for each node, or none for loopback
	Resources []Resource
	// SamePorts gives every node the first one's ports, as pods of one template need.
	SamePorts bool

	// By default a cluster uses TLS if it reaches beyond loopback.
	TLS, Plaintext bool
	// CA issues the certificates, and turns TLS on. If it is nil, Init makes one.
	CA *credential.Authority
}

// Secure reports whether the cluster of a valid Spec uses TLS.
func (s Spec) Secure() bool { return s.TLS || s.CA != nil || (s.Exposed() && !s.Plaintext) }

// Spec returns what Init was given for f's cluster, as far as f still shows it.
func (f *File) Spec() Spec {
	s := Spec{Nodes: len(f.Nodes), Resources: f.Resources, TLS: f.CAFile != "", Plaintext: f.Plaintext}
	for i, n := range f.Nodes {
		host, port, _ := net.SplitHostPort(n.Address) // Load has checked it
		s.Hosts = append(s.Hosts, host)
		switch i {
		case 0:
			first, _ := strconv.Atoi(port)
			s.BasePort = first - protocolOffset - 1
		case 1:
			s.SamePorts = port == strconv.Itoa(s.BasePort+protocolOffset+1)
		}
	}
	return s
}

// NodeFile returns the path of the file that Init writes for a node.
func NodeFile(dir, name string) string { return filepath.Join(dir, name+".toml") }

func nodeName(index int) string { return "n" + strconv.Itoa(index+1) }

// Check reports why Init would refuse s.
func (s Spec) Check() error {
	if err := checkNodeCount(s.Nodes); err != nil {
		return err
	}
	if highest := math.MaxUint16 - gossipOffset - s.Nodes; s.BasePort < 1 || s.BasePort > highest {
		return fmt.Errorf("the base port must be from 1 to %d, not %d", highest, s.BasePort)
	}
	if len(s.Hosts) > 0 && len(s.Hosts) != s.Nodes {
		return fmt.Errorf("%d nodes need one host each, not %d in all", s.Nodes, len(s.Hosts))
	}
	for i, host := range s.Hosts {
		if err := checkHost(host); err != nil {
			return fmt.Errorf("host %d: %w; give no scheme or port", i+1, err)
		}
		if s.SamePorts && slices.ContainsFunc(s.Hosts[:i], func(earlier string) bool { return strings.EqualFold(earlier, host) }) {
			return fmt.Errorf("host %d is given twice, and two nodes on one host cannot have the same ports", i+1)
		}
	}
	if s.SamePorts && len(s.Hosts) == 0 {
		return errors.New("nodes that have the same ports need one host each")
	}
	if s.Plaintext && s.Secure() {
		return errors.New("a cluster uses either TLS or plain text")
	}
	return checkResources(s.Resources)
}

func checkResources(resources []Resource) error {
	if len(resources) > limit.Resources {
		return fmt.Errorf("%d resources are over the limit of %d", len(resources), limit.Resources)
	}
	for i, r := range resources {
		if err := CheckName(r.Name); err != nil {
			return fmt.Errorf("resource %d: %w", i+1, err)
		}
		if err := checkResourceValue(r.Value); err != nil {
			return r.Wrap(err)
		}
		if slices.ContainsFunc(resources[:i], func(earlier Resource) bool { return earlier.Name == r.Name }) {
			return r.Wrap(errors.New("the name is given twice"))
		}
	}
	return nil
}

// Exposed reports whether any node of a valid Spec listens beyond loopback.
func (s Spec) Exposed() bool {
	return slices.ContainsFunc(s.Hosts, func(host string) bool { return !net.ParseIP(bindHost(host)).IsLoopback() })
}

// bindHost returns the IP address that a node at host listens on. A machine may
// resolve its own name to loopback, so a name means every interface.
func bindHost(host string) string {
	switch {
	case strings.EqualFold(host, "localhost"):
		return loopback
	case net.ParseIP(host) != nil:
		return host
	default:
		return "0.0.0.0"
	}
}

func (s Spec) host(i int) string {
	if len(s.Hosts) == 0 {
		return loopback
	}
	return s.Hosts[i]
}

// node returns the addresses of node i, counted from 0, at the given host.
func (s Spec) node(i int, host string) Node {
	first := s.BasePort + i + 1
	if s.SamePorts {
		first = s.BasePort + 1
	}
	at := func(offset int) string { return net.JoinHostPort(host, strconv.Itoa(first+offset)) }
	return Node{Name: nodeName(i), Address: at(protocolOffset), Gossip: at(gossipOffset), HTTP: at(httpOffset)}
}
