package pcnodetest

import (
	"encoding/binary"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Proxy returns a proxy for target, which is closed when the test ends. The hook may be nil.
func Proxy(t testing.TB, target string, hook faultnet.Hook) *faultnet.Proxy {
	t.Helper()
	proxy, err := faultnet.ListenWith(target, hook)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(proxy.Close)
	return proxy
}

// FilterMessages returns a filter for one direction of one connection to a node without
// TLS. It delivers the messages for which pass returns true. It also delivers every
// frame that is not a message, such as those of the handshake.
func FilterMessages(pass func(wire.Message) bool) faultnet.Filter {
	const header = 4 // a frame begins with the length of its body
	var codec wire.Codec
	var pending []byte
	return func(data []byte) (deliver []byte, ok bool) {
		pending = append(pending, data...)
		for len(pending) >= header {
			end := header + int(binary.BigEndian.Uint32(pending))
			if len(pending) < end {
				break
			}
			if m, err := codec.Decode(pending[header:end]); err != nil || pass(m) {
				deliver = append(deliver, pending[:end]...)
			}
			pending = pending[end:]
		}
		return deliver, true
	}
}
