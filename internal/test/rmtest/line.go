package rmtest

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A line is a proxy that can lose one chosen message, or lead to another server.
type line struct {
	listener net.Listener
	// untilLoss counts down the reads in both directions. The one that brings it
	// to 0 is lost, with its connection.
	untilLoss atomic.Int64

	mu     sync.Mutex
	target string
	open   context.Context // the connections to target end with it
	hangUp context.CancelFunc
}

func newLine(t *testing.T, target string) *line {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := &line{listener: listener, hangUp: func() {}}
	l.leadTo(target)
	t.Cleanup(func() {
		listener.Close()
		l.hangUp()
	})
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go l.forward(client)
		}
	}()
	return l
}

func (l *line) addr() string { return l.listener.Addr().String() }

// leadTo ends the connections, and sends new ones to target.
func (l *line) leadTo(target string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hangUp()
	l.target = target
	l.open, l.hangUp = context.WithCancel(context.Background())
}

func (l *line) forward(client net.Conn) {
	defer client.Close()
	l.mu.Lock()
	target := l.target
	ctx, end := context.WithCancel(l.open)
	l.mu.Unlock()
	defer end()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	carry := func(from, to net.Conn) {
		defer end()
		for buffer := make([]byte, 16<<10); ; {
			n, err := from.Read(buffer)
			if err != nil || ctx.Err() != nil || l.untilLoss.Add(-1) == 0 {
				return
			}
			if _, err := to.Write(buffer[:n]); err != nil {
				return
			}
		}
	}
	go carry(client, server)
	go carry(server, client)
	<-ctx.Done()
}
