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
	// maxNodeOrAdminConns bounds those of nodes, and those of operators.
	maxNodeOrAdminConns = 32

	// maxUnauthenticated bounds the connections that have proved nothing yet, and
	// maxUnproven the bytes that are read from each.
	maxUnauthenticated      = 256
	maxUnauthenticatedBytes = 32 << 10
	// socketBuffer keeps the kernel from holding megabytes for each peer that does not read.
	socketBuffer = 128 << 10
	// evictionGrace is the time that a stranger has before a newer one may take its place.
	evictionGrace = 100 * time.Millisecond
)

var errUnauthenticatedBytes = fmt.Errorf("the peer sent over the limit of %d bytes without proving a credential", maxUnauthenticatedBytes)

// A limitListener is a listener that keeps count. It always lets a newcomer in, and puts
// out a stranger if it must, so that idle connections cannot block it.
type limitListener struct {
	net.Listener

	mu              sync.Mutex
	unauthenticated []*acceptedConn // oldest first
	budgets         map[Role]*bufferBudget
}

// A acceptedConn is a connection that came through a door.
type acceptedConn struct {
	net.Conn
	listener        *limitListener
	source          netip.Prefix
	arrived         time.Time
	bytesBeforeAuth int
	answered        atomic.Bool                  // it has said something that made sense
	budget          atomic.Pointer[bufferBudget] // nil for a stranger
	closed          bool                         // under the door's lock
}

func newLimitListener(l net.Listener) *limitListener {
	return &limitListener{Listener: l, budgets: map[Role]*bufferBudget{}}
}

func (d *limitListener) Accept() (net.Conn, error) {
	raw, err := d.Listener.Accept()
	if err != nil {
		return nil, err
	}
	for out := d.nextToEvict(); out != nil; out = d.nextToEvict() {
		if stay := time.Since(out.arrived); stay < evictionGrace {
			time.Sleep(min(evictionGrace-stay, minBackoff))
		} else {
			out.Close()
		}
	}
	g := &acceptedConn{Conn: raw, listener: d, source: sourceOf(raw), arrived: time.Now()}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unauthenticated = append(d.unauthenticated, g)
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

// nextToEvict returns, if there is no place for another stranger, one from the source
// that has the most: the oldest that has earned no answer, or else the oldest.
func (d *limitListener) nextToEvict() (out *acceptedConn) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.unauthenticated) < maxUnauthenticated {
		return nil
	}
	counts := map[netip.Prefix]int{}
	for _, g := range d.unauthenticated {
		counts[g.source]++
	}
	for _, g := range d.unauthenticated {
		if out == nil || counts[g.source] > counts[out.source] || g.source == out.source && out.answered.Load() && !g.answered.Load() {
			out = g
		}
	}
	return out
}

// assignRole counts a guest that has proved a role against that role's limit.
func (g *acceptedConn) assignRole(role Role) error {
	d := g.listener
	d.mu.Lock()
	defer d.mu.Unlock()
	if g.closed {
		return net.ErrClosed
	}
	if g.budget.Load() != nil {
		return nil
	}
	if d.budgets[role] == nil {
		d.budgets[role] = newBufferBudget()
	}
	r, limit := d.budgets[role], MaxConns
	if role == RoleNode || role == RoleAdmin {
		limit = maxNodeOrAdminConns
	}
	if r.conns >= limit {
		return fmt.Errorf("the limit of %d %s connections has been reached", limit, role)
	}
	g.releaseSlot()
	r.conns++
	g.budget.Store(r)
	if tcp, ok := g.Conn.(*net.TCPConn); ok && role != RoleNode {
		_ = tcp.SetWriteBuffer(socketBuffer) // fails only if closed already
	}
	return nil
}

// releaseSlot gives up the guest's place. The caller holds the door's lock.
func (g *acceptedConn) releaseSlot() {
	if r := g.budget.Load(); r != nil {
		r.conns--
	} else {
		g.listener.unauthenticated = slices.DeleteFunc(g.listener.unauthenticated, func(other *acceptedConn) bool { return other == g })
	}
}

func (g *acceptedConn) Read(p []byte) (int, error) {
	if g.budget.Load() != nil {
		return g.Conn.Read(p)
	}
	if g.bytesBeforeAuth >= maxUnauthenticatedBytes {
		return 0, errUnauthenticatedBytes
	}
	n, err := g.Conn.Read(p[:min(len(p), maxUnauthenticatedBytes-g.bytesBeforeAuth)])
	g.bytesBeforeAuth += n
	return n, err
}

func (g *acceptedConn) Write(p []byte) (int, error) {
	g.answered.Store(true)
	return g.Conn.Write(p)
}

// CloseWrite lets an HTTP server's refusal arrive although the request is unread.
func (g *acceptedConn) CloseWrite() error {
	if tcp, ok := g.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

func (g *acceptedConn) Close() error {
	g.listener.mu.Lock()
	if !g.closed {
		g.closed = true
		g.releaseSlot()
	}
	g.listener.mu.Unlock()
	return g.Conn.Close()
}
