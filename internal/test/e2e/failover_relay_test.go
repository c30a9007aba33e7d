package e2e

import (
	"bytes"
	"context"
	"regexp"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A relay is an address for a PostgreSQL server that can move to another, and that can stop
// COMMIT PREPARED on its way. So a test can act between the decision and the commit of any
// kind of caller, with no hook in the product. It is safe for concurrent use.
type relay struct {
	*faultnet.Proxy

	mu      sync.Mutex
	changed *sync.Cond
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
	r := &relay{stopped: map[string]bool{}}
	r.changed = sync.NewCond(&r.mu)
	r.Proxy = pcnodetest.Proxy(t, target, func(context.Context) (toServer, toClient faultnet.Filter) { return r.filter, nil })
	// This runs before the proxy is closed, which would wait for a commit that is delayed.
	t.Cleanup(func() { r.set(failCommits) })
	return r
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

// filter relies on a short statement arriving in one read, as it does on loopback.
func (r *relay) filter(data []byte) ([]byte, bool) {
	if !r.admits(data) {
		data = bytes.ReplaceAll(data, []byte("COMMIT PREPARED"), []byte("REFUSE PREPARED"))
	}
	return data, true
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
