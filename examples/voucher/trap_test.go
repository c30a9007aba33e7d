package main

import (
	"bytes"
	"net"
	"sync/atomic"
	"testing"
)

// A trap stops a service at one statement, on its way to the database or back, so
// that the services need no hooks.
type trap struct {
	statement string
	answered  bool          // the database carries it out first
	sprung    chan struct{} // closed when it is held
	deliver   chan bool     // says what then becomes of it
}

// A trapper is a proxy for a database.
type trapper struct {
	address string
	next    atomic.Pointer[trap]
}

func newTrapper(t *testing.T, database string) *trapper {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	p := &trapper{address: l.Addr().String()}
	go func() {
		for service, err := l.Accept(); err == nil; service, err = l.Accept() {
			go p.serve(service, database)
		}
	}()
	return p
}

func (p *trapper) set(statement string, answered bool) *trap {
	t := &trap{statement, answered, make(chan struct{}), make(chan bool, 1)}
	p.next.Store(t)
	return t
}

func (p *trapper) serve(service net.Conn, address string) {
	defer service.Close()
	database, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	var onAnswer atomic.Pointer[trap]
	go relay(database, service, func(sent []byte) *trap {
		t := p.next.Load()
		if t == nil || !bytes.Contains(sent, []byte(t.statement)) || !p.next.CompareAndSwap(t, nil) {
			return nil
		} else if t.answered {
			onAnswer.Store(t)
			return nil
		}
		return t
	})
	relay(service, database, func([]byte) *trap { return onAnswer.Swap(nil) })
}

func relay(to, from net.Conn, catch func([]byte) *trap) {
	defer to.Close()
	for buf := make([]byte, 64<<10); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		if t := catch(buf[:n]); t != nil {
			if close(t.sprung); !<-t.deliver {
				return
			}
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}
