// Package faultnet is a TCP proxy on loopback that delays, partitions or redirects the
// connections through it, with no need for root. A Hook lets a test act on the bytes too.
package faultnet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxLinks bounds the connections. Further ones are closed at once.
	maxLinks    = 4096
	dialTimeout = 3 * time.Second
	acceptPause = 10 * time.Millisecond
)

// A Proxy forwards each connection to one target. It is safe for concurrent use.
type Proxy struct {
	listener net.Listener
	hook     Hook // may be nil
	delay    atomic.Int64
	running  sync.WaitGroup
	control  sync.Mutex // held for the whole of Cut, Heal and Close

	mu     sync.Mutex
	target string
	links  map[*link]struct{}
	cut    bool
	closed bool
	marker *marker
}

// A marker is a connection from the proxy to itself. It marks the end of a cut in
// the listener's backlog, where connections made during the cut may still be.
type marker struct {
	addr     string
	accepted chan struct{}
}

// A link is one connection through the proxy.
type link struct {
	target string
	stop   context.CancelFunc
	conns  []net.Conn // guarded by Proxy.mu
}

// Listen starts a proxy for target, a host and port, on a free loopback port.
// The target need not be up.
func Listen(target string) (*Proxy, error) { return ListenWith(target, nil) }

// ListenWith is Listen with a hook for every connection.
func ListenWith(target string, hook Hook) (*Proxy, error) {
	if _, _, err := net.SplitHostPort(target); err != nil {
		return nil, fmt.Errorf("the proxy's target: %w", err)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &Proxy{listener: l, hook: hook, target: target, links: map[*link]struct{}{}}
	p.running.Go(p.accept)
	return p, nil
}

// Addr returns the address to dial in place of the target's.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// SetDelay sets the time that bytes spend in the proxy from now on, in each
// direction. Timers may add a millisecond or so to any delay but zero.
func (p *Proxy) SetDelay(d time.Duration) { p.delay.Store(int64(d)) }

// SetTarget sends new connections to another host and port. Those that are open
// stay where they are, as when a DNS name moves.
func (p *Proxy) SetTarget(target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

// CloseConnections closes the connections that are open. After SetTarget, that is
// how a virtual IP address moves.
func (p *Proxy) CloseConnections() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		p.closeLink(l)
	}
}

// Cut starts a partition. Nothing is delivered, not even a close, and new
// connections hang. Bytes that are in the proxy or sent meanwhile are lost.
func (p *Proxy) Cut() {
	p.control.Lock()
	defer p.control.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = true
	for l := range p.links {
		l.stop()
		for _, c := range l.conns {
			_ = c.SetDeadline(time.Unix(1, 0)) // fails only if closed already
		}
	}
}

// Heal ends a partition. It closes the connections that were open during it,
// since they may have lost bytes, and new ones work.
func (p *Proxy) Heal() {
	p.control.Lock()
	defer p.control.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.cut || p.closed {
		return
	}
	c, err := net.DialTimeout("tcp", p.Addr(), dialTimeout)
	if err != nil {
		p.heal()
		return
	}
	defer c.Close()
	m := &marker{c.LocalAddr().String(), make(chan struct{})}
	p.marker = m
	p.mu.Unlock()
	select {
	case <-m.accepted:
	case <-time.After(dialTimeout):
	}
	p.mu.Lock()
	if p.cut {
		p.heal()
	}
}

func (p *Proxy) heal() {
	p.cut = false
	p.marker = nil
	for l := range p.links {
		p.closeLink(l)
	}
}

// Close closes the listener and every connection, and waits for the proxy to end.
func (p *Proxy) Close() {
	p.control.Lock()
	defer p.control.Unlock()
	p.listener.Close()
	p.running.Wait()
}

func (p *Proxy) closeLink(l *link) {
	l.stop()
	for _, c := range l.conns {
		c.Close()
	}
	delete(p.links, l)
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		switch {
		case err == nil:
			p.admit(client)
		case errors.Is(err, net.ErrClosed):
			p.mu.Lock()
			p.closed = true
			p.heal()
			p.mu.Unlock()
			return
		default:
			time.Sleep(acceptPause) // out of file descriptors, most likely
		}
	}
}

func (p *Proxy) admit(client net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if m := p.marker; m != nil && m.addr == client.RemoteAddr().String() {
		client.Close()
		p.heal()
		close(m.accepted)
		return
	}
	if len(p.links) >= maxLinks {
		client.Close()
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	l := &link{target: p.target, stop: stop, conns: []net.Conn{client}}
	p.links[l] = struct{}{}
	if !p.cut {
		p.running.Go(func() { p.forward(ctx, l, client) })
	}
}

// forward carries l until both directions end. A cut ends ctx and leaves the
// sockets open, for Heal to close.
func (p *Proxy) forward(ctx context.Context, l *link, client net.Conn) {
	defer p.unlessStopped(ctx, func() { p.closeLink(l) })
	server, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", l.target)
	if err != nil {
		return
	}
	if !p.unlessStopped(ctx, func() { l.conns = append(l.conns, server) }) {
		server.Close()
		return
	}
	var toTarget, toClient Filter
	if p.hook != nil {
		toTarget, toClient = p.hook(ctx)
	}
	var directions sync.WaitGroup
	directions.Go(func() { p.carry(ctx, l, client, server, toTarget) })
	p.carry(ctx, l, server, client, toClient)
	directions.Wait()
}

// carry moves one direction's bytes, and then its close.
func (p *Proxy) carry(ctx context.Context, l *link, from, to net.Conn, filter Filter) {
	line := newDelayLine()
	p.running.Go(func() { line.fill(ctx, from, &p.delay) })
	if refused := line.drain(ctx, to, filter); refused {
		p.unlessStopped(ctx, func() { p.closeLink(l) })
		return
	}
	p.unlessStopped(ctx, func() { _ = to.(*net.TCPConn).CloseWrite() }) // the peer may have gone
}

// unlessStopped runs do, and returns true, unless the link has been cut or closed. It
// holds the lock throughout, so that no cut can come between the check and do.
func (p *Proxy) unlessStopped(ctx context.Context, do func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	do()
	return true
}
