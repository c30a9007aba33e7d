package main

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A trap stops a service at one statement, on its way to the database or back, so
// that the services need no hooks.
type trap struct {
	statement string
	answered  bool          // the database carries it out first
	sprung    chan struct{} // closed when it is held
	deliver   chan bool     // says what then becomes of it
}

// A trapper is a proxy for a database, in which one trap at a time can be set.
type trapper struct {
	address string
	next    atomic.Pointer[trap]
}

func newTrapper(t *testing.T, database string) *trapper {
	p := new(trapper)
	p.address = pcnodetest.Proxy(t, database, p.hook).Addr()
	return p
}

func (p *trapper) set(statement string, answered bool) *trap {
	t := &trap{statement, answered, make(chan struct{}), make(chan bool, 1)}
	p.next.Store(t)
	return t
}

func (p *trapper) hook(ctx context.Context) (toDatabase, toService faultnet.Filter) {
	var onAnswer atomic.Pointer[trap]
	toDatabase = func(sent []byte) ([]byte, bool) {
		t := p.next.Load()
		if t == nil || !bytes.Contains(sent, []byte(t.statement)) || !p.next.CompareAndSwap(t, nil) {
			return sent, true
		}
		if t.answered {
			onAnswer.Store(t)
			return sent, true
		}
		return sent, t.spring(ctx)
	}
	toService = func(answer []byte) ([]byte, bool) {
		t := onAnswer.Swap(nil)
		return answer, t == nil || t.spring(ctx)
	}
	return toDatabase, toService
}

// spring waits for the test to say whether the bytes that were caught are delivered.
func (t *trap) spring(ctx context.Context) (deliver bool) {
	close(t.sprung)
	select {
	case deliver = <-t.deliver:
	case <-ctx.Done():
	}
	return deliver
}
