package e2e

import (
	"bytes"
	"io"
	"net"
	"regexp"
	"sync"
	"testing"
)

// A relay is an address for a PostgreSQL server that can move to another, and that can stop
// COMMIT PREPARED on its way. So a test can act between the decision and the commit of any
// kind of caller, with no hook in the product. It is safe for concurrent use.
type relay struct {
	listener net.Listener

	mu      sync.Mutex
	changed *sync.Cond
	target  string
	rule    commitRule
	stopped map[string]bool // the branches whose commits it has delayed or failed
}

// A commitRule says what a relay does with COMMIT PREPARED.
type commitRule int

const (
	passCommits  commitRule = iota
	delayCommits            // until the rule changes
	failCommits             // by turning each into a syntax error
)

var commitPrepared = regexp.MustCompile(`COMMIT PREPARED '([^']+)'`)

func newRelay(t testing.TB, target string) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	r := &relay{listener: listener, target: target, stopped: map[string]bool{}}
	r.changed = sync.NewCond(&r.mu)
	t.Cleanup(func() {
		listener.Close()
		r.set(failCommits)
	})
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go r.forward(conn)
		}
	}()
	return r
}

func (r *relay) addr() string { return r.listener.Addr().String() }

// pointAt sends new connections to another server. Open ones stay, as when a DNS name moves.
func (r *relay) pointAt(target string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.target = target
}

func (r *relay) set(rule commitRule) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rule = rule
	r.changed.Broadcast()
}

func (r *relay) stoppedBranches() (xids []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for xid := range r.stopped {
		xids = append(xids, xid)
	}
	return xids
}

// forward relies on a short statement arriving in one read, as it does on loopback.
func (r *relay) forward(client net.Conn) {
	defer client.Close()
	r.mu.Lock()
	target := r.target
	r.mu.Unlock()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	go func() {
		_, _ = io.Copy(client, server) // however it ends, the client must see a close
		client.Close()
	}()
	buffer := make([]byte, 64<<10)
	for {
		n, err := client.Read(buffer)
		if err != nil {
			return
		}
		if !r.admits(buffer[:n]) {
			copy(buffer, bytes.ReplaceAll(buffer[:n], []byte("COMMIT PREPARED"), []byte("REFUSE PREPARED")))
		}
		if _, err := server.Write(buffer[:n]); err != nil {
			return
		}
	}
}

func (r *relay) admits(data []byte) bool {
	match := commitPrepared.FindSubmatch(data)
	if match == nil {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.rule != passCommits {
		r.stopped[string(match[1])] = true
	}
	for r.rule == delayCommits {
		r.changed.Wait()
	}
	return r.rule == passCommits
}
