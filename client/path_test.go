package client_test

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

// untimed returns a client from which the nodes get nothing that a timer would send:
// no query, no request to recover, and no vote a second time.
func (f *fixture) untimed(votes *atomic.Int64) *client.Client {
	file, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	must(f.t, err)
	cfg := client.Config{Token: string(file.Token)}
	for _, n := range file.Nodes {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(f.t, err)
		f.t.Cleanup(func() { l.Close() })
		cfg.Nodes = append(cfg.Nodes, l.Addr().String())
		go func() {
			for app, err := l.Accept(); err == nil; app, err = l.Accept() {
				go filter(app, n.Address, votes)
			}
		}()
	}
	c, err := client.Dial(f.ctx, cfg)
	must(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return c
}

func filter(app net.Conn, address string, votes *atomic.Int64) {
	defer app.Close()
	node, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer node.Close()
	go func() { _, _ = io.Copy(app, node) }() // ends with the connection
	var codec wire.Codec
	voted := map[wire.TxID]bool{}
	for size := uint32(0); binary.Read(app, binary.BigEndian, &size) == nil; {
		frame, _ := io.ReadAll(io.LimitReader(app, int64(size)))
		m, _ := codec.Decode(frame) // the handshake's frames are not messages
		switch m := m.(type) {
		case wire.Query, wire.Recover:
			continue
		case wire.Phase2a:
			if voted[m.Tx] {
				continue
			}
			voted[m.Tx] = true
			votes.Add(1)
		}
		_, _ = node.Write(append(binary.BigEndian.AppendUint32(nil, size), frame...)) // as above
	}
}

func TestAJoinedCommitNeedsNoRecoveryAndNoTimer(t *testing.T) {
	const rounds = 10
	var votes atomic.Int64
	f := newFixture(t)
	f.Close()
	f.Client = f.untimed(&votes)
	service := f.untimed(&votes)
	for i := range int64(rounds) {
		tx, token := f.begin()
		receipt, err := service.Join(f.ctx, token, f.credit)
		must(t, errors.Join(err, f.debit(f.ctx, tx), tx.Include(receipt), tx.Commit(f.ctx)))
		if f.wantMoved(i + 1); logged(t, []string{"n1", "n2", "n3"}, tx.ID()) {
			t.Errorf("a node had to see to %s", tx.ID())
		}
	}
	if votes.Load() < rounds*2*2 {
		t.Errorf("only %d votes went through the filter", votes.Load())
	}
}
