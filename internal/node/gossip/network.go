package gossip

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

// maxMessage bounds a packet or a stream. memberlist would take 20 MiB of a
// stream before it checks the key.
const maxMessage = 16 << 10

// nowhere is the address that memberlist holds for every node. Nothing is sent there.
var nowhere = netip.MustParseAddrPort("127.0.0.1:1")

// A tag is a hash of the sender's name, and precedes each packet and stream. It authenticates
// nothing, which is the encryption's job. It lets a node ignore one that has the key but is
// not a member, and would otherwise spread suspicions of the members.
type tag [8]byte

func tagOf(name string) tag {
	sum := sha256.Sum256([]byte(name))
	return tag(sum[:])
}

// A route is a peer, and where its host name last led.
type route struct {
	Peer
	to atomic.Pointer[netip.AddrPort]
}

// lookup is a variable so that tests can move a host.
var lookup = net.DefaultResolver.LookupNetIP

func (r *route) resolve(ctx context.Context) error {
	host, digits, err := net.SplitHostPort(r.Address)
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if err := errors.Join(err, portErr); err != nil {
		return err
	}
	ips, err := lookup(ctx, "ip", host)
	if err != nil {
		return err
	}
	// IPv4 is preferred, because that is what a node binds when it listens on a host name.
	ip := ips[0]
	if i := slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() }); i >= 0 {
		ip = ips[i]
	}
	r.to.Store(new(netip.AddrPortFrom(ip.Unmap(), uint16(port))))
	return nil
}

// A network carries memberlist's messages, and finds the receiver by its name. memberlist ties
// a name to one IP address and is slow to accept another, so it is never told the real ones.
type network struct {
	self    tag
	udp     *net.UDPConn
	routes  atomic.Pointer[map[tag]*route]
	packets chan *memberlist.Packet
	streams chan net.Conn
	stop    context.CancelFunc
	tasks   sync.WaitGroup
}

func listen(name, address string) (*network, error) {
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort()))
	if err != nil {
		return nil, errors.Join(err, tcp.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	n := &network{self: tagOf(name), udp: udp, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn), stop: stop}
	n.routes.Store(new(map[tag]*route))
	n.tasks.Go(func() { n.readPackets(ctx) })
	n.tasks.Go(func() { transport.Serve(ctx, tcp, func(raw net.Conn) { n.accept(ctx, raw) }) })
	return n, nil
}

// setPeers returns each peer's route, which is the old one if it has not changed.
func (n *network) setPeers(peers []Peer) (routes []*route) {
	byTag := map[tag]*route{}
	for _, p := range peers {
		r := n.route(tagOf(p.Name))
		if r == nil || r.Peer != p {
			r = &route{Peer: p}
		}
		byTag[tagOf(p.Name)] = r
		routes = append(routes, r)
	}
	n.routes.Store(&byTag)
	return routes
}

func (n *network) route(t tag) *route { return (*n.routes.Load())[t] }

func (n *network) find(name string) (netip.AddrPort, error) {
	if r := n.route(tagOf(name)); r != nil && r.to.Load() != nil {
		return *r.to.Load(), nil
	}
	return netip.AddrPort{}, fmt.Errorf("no address is known for %q", name)
}

func (n *network) readPackets(ctx context.Context) {
	buf := make([]byte, maxMessage)
	for ctx.Err() == nil {
		size, from, err := n.udp.ReadFrom(buf)
		if err != nil || size <= len(tag{}) || n.route(tag(buf)) == nil {
			continue
		}
		select {
		case n.packets <- &memberlist.Packet{Buf: bytes.Clone(buf[len(tag{}):size]), From: from, Timestamp: time.Now()}:
		case <-ctx.Done():
		}
	}
}

// accept returns when memberlist has done with the stream.
func (n *network) accept(ctx context.Context, raw net.Conn) {
	ctx, done := context.WithTimeout(ctx, streamTimeout)
	defer done()
	context.AfterFunc(ctx, func() { raw.Close() })
	var from tag
	if _, err := io.ReadFull(raw, from[:]); err != nil {
		return
	}
	if n.route(from) == nil {
		_, _ = io.WriteString(raw, wrongport.GossipBanner) // for whoever has dialed this port by mistake
		return
	}
	select {
	case n.streams <- &stream{raw, io.LimitReader(raw, maxMessage), done}:
		<-ctx.Done()
	case <-ctx.Done():
	}
}

// A stream is a connection from which at most maxMessage bytes can be read.
type stream struct {
	net.Conn
	in     io.Reader
	closed func()
}

func (s *stream) Read(p []byte) (int, error) { return s.in.Read(p) }

func (s *stream) Close() error {
	defer s.closed()
	return s.Conn.Close()
}

// WriteToAddress treats a packet that cannot leave as lost, or memberlist would
// never suspect the peer.
func (n *network) WriteToAddress(b []byte, a memberlist.Address) (time.Time, error) {
	if to, err := n.find(a.Name); err == nil {
		_, _ = n.udp.WriteToUDPAddrPort(slices.Concat(n.self[:], b), to)
	}
	return time.Now(), nil
}

func (n *network) DialAddressTimeout(a memberlist.Address, timeout time.Duration) (net.Conn, error) {
	to, err := n.find(a.Name)
	if err != nil {
		return nil, err
	}
	raw, err := net.DialTimeout("tcp", to.String(), timeout)
	if err != nil {
		return nil, err
	}
	if _, err := raw.Write(n.self[:]); err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	return &stream{raw, io.LimitReader(raw, maxMessage), func() {}}, nil
}

func (n *network) Shutdown() error {
	n.stop()
	defer n.tasks.Wait()
	return n.udp.Close()
}

func (n *network) PacketCh() <-chan *memberlist.Packet { return n.packets }
func (n *network) StreamCh() <-chan net.Conn           { return n.streams }

func (*network) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return nowhere.Addr().AsSlice(), int(nowhere.Port()), nil
}

// memberlist calls these two only on a transport that does not take names.
func (*network) WriteTo([]byte, string) (time.Time, error) { return time.Time{}, errors.ErrUnsupported }

func (*network) DialTimeout(string, time.Duration) (net.Conn, error) {
	return nil, errors.ErrUnsupported
}
