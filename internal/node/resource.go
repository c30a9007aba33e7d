package node

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A resource is one that the node sweeps, and what the node has last seen of it.
type resource struct {
	name string
	rm.Resource
	settings  settingsCheck
	evictions atomic.Int32  // how many are under way, or wait for their turn
	evicting  chan struct{} // a semaphore for them

	// The rest belongs to the loop.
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

// newResources sorts the resources by name. The replica refers to each by its index here.
func newResources(byName map[string]rm.Resource) (resources []*resource) {
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		resources = append(resources, &resource{name: name, Resource: byName[name], evicting: make(chan struct{}, evicters), announced: wire.Resource{Name: name}})
	}
	return resources
}

func resourceNames(resources []*resource) (names []string) {
	for _, r := range resources {
		names = append(names, r.name)
	}
	return names
}

func announcements(resources []*resource) (announced []wire.Resource) {
	for _, r := range resources {
		announced = append(announced, r.announced)
	}
	return announced
}
