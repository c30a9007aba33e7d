package e2e

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// resolveTo makes every name that this process looks up 127.0.0.host. No query leaves it.
func resolveTo(t *testing.T, host *atomic.Uint32) {
	usual := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = usual })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go answerDNS(far, byte(host.Load()))
		return near, nil
	}}
}

func answerDNS(conn net.Conn, host byte) {
	defer conn.Close()
	const header, typeA = 12, 1
	var size uint16
	if binary.Read(conn, binary.BigEndian, &size) != nil {
		return
	}
	m := make([]byte, size)
	if _, err := io.ReadFull(conn, m); err != nil {
		return
	}
	m = m[:header+strings.IndexByte(string(m[header:]), 0)+5] // the question: a name, a type and a class
	m[2], m[3], m[11] = 0x85, 0x80, 0                         // an authoritative answer, with nothing additional
	if m[len(m)-3] == typeA {
		m[7] = 1
		m = append(m, 0xc0, header, 0, typeA, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, host)
	}
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(m))), m...)) // the resolver may have given up
}

func TestANodeKeepsItsIdentityAtANewAddress(t *testing.T) {
	var host atomic.Uint32
	host.Store(1)
	resolveTo(t, &host)
	r := newKVRig(t, 3, false)
	store := r.Status(r.ctx()).Nodes[2].Store
	must(t, localcluster.Route(r.ClientConfig(), 2, strings.Replace(r.Entry(2).Address, "127.0.0.1", "n3.test", 1)))
	l := r.startLoad()

	r.Node(2).Kill()
	must(t, localcluster.Edit(r.NodeConfig(2), func(f *config.File) {
		n := &f.Nodes[2]
		for _, address := range []*string{&n.Address, &n.Gossip, &n.HTTP, &f.Listen, &f.GossipListen, &f.HTTPListen} {
			*address = strings.Replace(*address, "127.0.0.1", "127.0.0.9", 1)
		}
	}))
	host.Store(9)
	must(t, r.Restart(2))
	pcnodetest.Eventually(t, "n3 serves at its new address", func() bool {
		report := status.Ask(r.ctx(), r.file(r.ClientConfig()))
		return report.Up() == 3 && !report.Nodes[2].WaitingForMajority && report.Nodes[2].Store == store && report.Epoch == 1
	})
	r.Node(0).Kill() // from here on, no commit is possible without n3
	l.end()
}
