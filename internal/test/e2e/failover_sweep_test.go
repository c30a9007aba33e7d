package e2e

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An ailingService is a webhook that answers 503 for some of its prepared branches.
type ailingService struct {
	mu       sync.Mutex
	prepared []string               // in the order of its listing
	refusals map[string][]time.Time // has an entry for each branch that fails
}

func (s *ailingService) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var request struct{ Op, XID string }
	if err := json.NewDecoder(r.Body).Decode(&request); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	answer := map[string]any{"result": "done"}
	if earlier, fails := s.refusals[request.XID]; fails {
		s.refusals[request.XID] = append(earlier, time.Now())
		http.Error(w, "this shard is down", http.StatusServiceUnavailable)
		return
	} else if request.Op == "list" {
		answer = map[string]any{"result": "listed", "store": "ailing", "xids": s.prepared, "complete": true}
	} else {
		s.prepared = slices.DeleteFunc(s.prepared, func(xid string) bool { return xid == request.XID })
	}
	_ = json.NewEncoder(w).Encode(answer) // a node that misses it asks again
}

func (s *ailingService) add(xid string, fails bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.prepared = append(s.prepared, xid); fails {
		s.refusals[xid] = nil
	}
}

func (s *ailingService) holds(xid string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.prepared, xid)
}

// triedAfter counts the failing branches that were tried again after at least the pause.
func (s *ailingService) triedAfter(pause time.Duration) (branches int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, times := range s.refusals {
		for i := 1; i < len(times); i++ {
			if times[i].Sub(times[i-1]) >= pause {
				branches++
				break
			}
		}
	}
	return branches
}

func TestBranchesThatKeepFailingBackOffAndDelayNoOther(t *testing.T) {
	t.Parallel()
	const (
		failing = 40
		// backedOff is three times the interval between sweeps.
		backedOff = 1500 * time.Millisecond
	)
	service := &ailingService{prepared: []string{}, refusals: map[string][]time.Time{}}
	server := httptest.NewServer(service)
	t.Cleanup(server.Close)
	url := strings.Replace(server.URL, "://", "://:"+strings.Repeat("secret", 6)+"@", 1)
	s := newSite(t, 1, time.Hour, config.Resource{Name: "service", Value: url})

	// The branches' application has gone, so the node must roll them back.
	application := s.lineTo(0)
	application.Close()
	branch := func(counter uint64) string { return wire.XID{Tx: application.id(counter, never), Branch: 1}.String() }
	for counter := range uint64(failing) {
		service.add(branch(counter), true)
	}
	pcnodetest.Eventually(t, "a branch has failed twice", func() bool { return service.triedAfter(0) > 0 })

	healthy, added := branch(failing), time.Now()
	service.add(healthy, false)
	pcnodetest.Eventually(t, "the healthy branch is finished", func() bool { return !service.holds(healthy) })
	t.Logf("the healthy branch was finished after %v", time.Since(added))
	pcnodetest.Eventually(t, "every failing branch backs off, and is still tried", func() bool { return service.triedAfter(backedOff) == failing })
}
