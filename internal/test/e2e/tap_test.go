package e2e

import (
	"encoding/binary"
	"io"
	"net"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ready reports whether a node says that it is in touch with a majority.
func (r *rig) ready(node int) bool {
	f, err := config.Load(r.ClientConfig())
	must(r.t, err)
	return status.Ready(r.ctx(), f, r.Entry(node)) == nil
}

// tap passes one connection through to a node, and closes the channel when the
// node has accepted a vote.
func (r *rig) tap(node int) (address string, accepted <-chan struct{}) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(r.t, err)
	r.t.Cleanup(func() { l.Close() })
	seen := make(chan struct{})
	see := sync.OnceFunc(func() { close(seen) })
	go func() {
		app, err := l.Accept()
		if err != nil {
			return
		}
		defer app.Close()
		server, err := net.Dial("tcp", r.Entry(node).Address)
		if err != nil {
			return
		}
		go func() {
			defer server.Close()
			_, _ = io.Copy(server, app) // ends when the application dies
		}()
		var codec wire.Codec
		for in, size := io.TeeReader(server, app), uint32(0); binary.Read(in, binary.BigEndian, &size) == nil; {
			frame, _ := io.ReadAll(io.LimitReader(in, int64(size)))
			m, _ := codec.Decode(frame) // the handshake's frames are not messages
			if _, ok := m.(wire.Phase2b); ok {
				see()
			}
		}
	}()
	return l.Addr().String(), seen
}
