package node

import (
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/httpapi"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A resource is one that the node sweeps, at one URL, and what the node has last seen of it. The
// replica calls that an endpoint.
type resource struct {
	name string
	rm.Resource
	settings  settingsCheck
	evictions atomic.Int32  // how many are under way, or wait for their turn
	evicting  chan struct{} // a semaphore for them

	reports logThrottle // of what concerns this URL alone
	shared  *httpapi.Endpoint

	// These are set when the replica learns of it.
	id      int
	sched   *scheduler // for every call to it but the gateway's, so that it is closed after them
	sweeper *sweeper
	damage  *damageDetector

	// The rest belongs to the loop.
	phase     replica.Phase
	phaseAt   time.Time     // when that began
	dropped   bool          // it is being closed
	announced wire.Resource // what peers and applications have been told
	last      sweepResults
}

// sweepResults is how the latest calls to a resource went.
type sweepResults struct {
	listErr  error      // of the last listing
	listing  rm.Listing // the last that succeeded
	listedAt time.Time  // when that began; zero if none has succeeded

	finishErr error    // of the last attempt to finish a branch that failed
	stuck     wire.XID // the branch that finishErr is about

	lookErr error // of the last look at its locks
}

// listed records a listing that has succeeded. The error from finishing a branch is kept for
// as long as that branch is listed.
func (s *sweepResults) listed(began time.Time, l rm.Listing) {
	s.listErr = nil
	s.listing = l
	s.listedAt = began
	if s.finishErr != nil && !slices.Contains(l.Branches, s.stuck) {
		s.finishErr = nil
	}
}

// newResources sorts the resources by name. A new replica numbers them by their index here.
func newResources(opened map[string]rm.Resource) (resources []*resource) {
	for _, name := range slices.Sorted(maps.Keys(opened)) {
		resources = append(resources, newResource(name, opened[name]))
	}
	return resources
}

func newResource(name string, r rm.Resource) *resource {
	return &resource{name: name, Resource: r, evicting: make(chan struct{}, evicters), shared: httpapi.NewEndpoint(r), announced: wire.Resource{Name: name}}
}

func resourceNames(resources []*resource) (names []string) {
	for _, r := range resources {
		names = append(names, r.name)
	}
	return names
}

// announcements leaves out the resources that have been removed.
func announcements(resources []*resource) (announced []wire.Resource) {
	for _, r := range resources {
		if r.phase == replica.Active {
			announced = append(announced, r.announced)
		}
	}
	return announced
}

func byName(a, b *resource) int { return strings.Compare(a.name, b.name) }

func indexOfName(resources []*resource, name string) int {
	return slices.IndexFunc(resources, func(r *resource) bool { return r.name == name })
}
