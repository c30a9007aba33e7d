package transport

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// The limits of each listener. Every role has its own, so that applications
// cannot keep out nodes or operators.
const (
	// MaxConns bounds the connections of applications.
	MaxConns = 512
	// maxStaffConns bounds those of nodes, and those of operators.
	maxStaffConns = 32

	// maxStrangers bounds the connections that have proved nothing yet, and
	// maxUnproven the bytes that are read from each.
	maxStrangers = 256
	maxUnproven  = 32 << 10
	// socketBuffer keeps the kernel from holding megabytes for each peer that does not read.
	socketBuffer = 128 << 10
	// leastStay is the time that a stranger has before a newer one may take its place.
	leastStay = 100 * time.Millisecond
)

var errUnproven = fmt.Errorf("the peer sent over the limit of %d bytes without proving a credential", maxUnproven)

// A door is a listener that keeps count. It always lets a newcomer in, and puts
// out a stranger if it must, so that idle connections cannot block it.
type door struct {
	net.Listener

	mu        sync.Mutex
	strangers []*guest // oldest first
	rooms     map[Role]*room
}

// A guest is a connection that came through a door.
type guest struct {
	net.Conn
	door     *door
	source   netip.Prefix
	arrived  time.Time
	unproven int
	answered atomic.Bool          // it has said something that made sense
	room     atomic.Pointer[room] // nil for a stranger
	closed   bool                 // under the door's lock
}

func newDoor(l net.Listener) *door { return &door{Listener: l, rooms: map[Role]*room{}} }

func (d *door) Accept() (net.Conn, error) {
	raw, err := d.Listener.Accept()
	if err != nil {
		return nil, err
	}
	for out := d.surplus(); out != nil; out = d.surplus() {
		if stay := time.Since(out.arrived); stay < leastStay {
			time.Sleep(min(leastStay-stay, leastBackoff))
		} else {
			out.Close()
		}
	}
	g := &guest{Conn: raw, door: d, source: sourceOf(raw), arrived: time.Now()}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.strangers = append(d.strangers, g)
	return g, nil
}

// sourceOf takes an IPv6 subnet for one source, since one host may own it all.
func sourceOf(raw net.Conn) (source netip.Prefix) {
	if tcp, ok := raw.RemoteAddr().(*net.TCPAddr); ok {
		ip := tcp.AddrPort().Addr().Unmap()
		source, _ = ip.Prefix(min(ip.BitLen(), 64))
	}
	return source
}

// surplus returns, if there is no place for another stranger, one from the source
// that has the most: the oldest that has earned no answer, or else the oldest.
func (d *door) surplus() (out *guest) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.strangers) < maxStrangers {
		return nil
	}
	counts := map[netip.Prefix]int{}
	for _, g := range d.strangers {
		counts[g.source]++
	}
	for _, g := range d.strangers {
		if out == nil || counts[g.source] > counts[out.source] || g.source == out.source && out.answered.Load() && !g.answered.Load() {
			out = g
		}
	}
	return out
}

// seat counts a guest that has proved a role against that role's limit.
func (g *guest) seat(role Role) error {
	d := g.door
	d.mu.Lock()
	defer d.mu.Unlock()
	if g.closed {
		return net.ErrClosed
	}
	if g.room.Load() != nil {
		return nil
	}
	if d.rooms[role] == nil {
		d.rooms[role] = newRoom()
	}
	r, limit := d.rooms[role], MaxConns
	if role == RoleNode || role == RoleAdmin {
		limit = maxStaffConns
	}
	if r.seated >= limit {
		return fmt.Errorf("the limit of %d %s connections has been reached", limit, role)
	}
	g.vacate()
	r.seated++
	g.room.Store(r)
	if tcp, ok := g.Conn.(*net.TCPConn); ok && role != RoleNode {
		_ = tcp.SetWriteBuffer(socketBuffer) // fails only if closed already
	}
	return nil
}

// vacate gives up the guest's place. The caller holds the door's lock.
func (g *guest) vacate() {
	if r := g.room.Load(); r != nil {
		r.seated--
	} else {
		g.door.strangers = slices.DeleteFunc(g.door.strangers, func(other *guest) bool { return other == g })
	}
}

func (g *guest) Read(p []byte) (int, error) {
	if g.room.Load() != nil {
		return g.Conn.Read(p)
	}
	if g.unproven >= maxUnproven {
		return 0, errUnproven
	}
	n, err := g.Conn.Read(p[:min(len(p), maxUnproven-g.unproven)])
	g.unproven += n
	return n, err
}

func (g *guest) Write(p []byte) (int, error) {
	g.answered.Store(true)
	return g.Conn.Write(p)
}

// CloseWrite lets an HTTP server's refusal arrive although the request is unread.
func (g *guest) CloseWrite() error {
	if tcp, ok := g.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

func (g *guest) Close() error {
	g.door.mu.Lock()
	if !g.closed {
		g.closed = true
		g.vacate()
	}
	g.door.mu.Unlock()
	return g.Conn.Close()
}
