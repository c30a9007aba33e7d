package httpapi

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An Endpoint is a resource at one URL, as a node lends it to its gateway.
type Endpoint struct {
	lister
	loans sync.WaitGroup
}

// NewEndpoint returns an Endpoint for SetResources.
func NewEndpoint(r rm.Resource) *Endpoint { return &Endpoint{lister: lister{Resource: r}} }

// Wait returns once the gateway makes no more calls to an endpoint that SetResources has left out.
func (e *Endpoint) Wait() {
	e.loans.Wait()
	e.rounds.Wait()
}

// giveBack ends a loan.
func (e *Endpoint) giveBack() { e.loans.Done() }

// A Resource is one of the node's endpoints. Several have one name while a URL changes.
type Resource struct {
	Name     string
	Endpoint *Endpoint
	Database wire.StoreID // its identity as the node last listed it, or zero
	Retiring bool         // it takes no new transactions
}

// maxClosed bounds the endpoints that are kept for their reports of early ends.
const maxClosed = 16

// resources holds the endpoints that requests may use.
type resources struct {
	mu     sync.RWMutex
	byName map[string][]Resource // each list has the newest last, and is never modified
	// closed holds the latest endpoints that have been left out. What they have heard of early
	// ends still holds, and their successors never hear it.
	closed []Resource
}

// SetResources replaces the gateway's resources. Of those with one name, the newest comes last.
func (g *Gateway) SetResources(all []Resource) {
	rs := &g.resources
	rs.mu.Lock()
	defer rs.mu.Unlock()
	byName := make(map[string][]Resource, len(all))
	for _, r := range all {
		if r.Endpoint.life == nil {
			r.Endpoint.life = g.life
		}
		byName[r.Name] = append(byName[r.Name], r)
	}
	for name, before := range rs.byName {
		for _, old := range before {
			stays := slices.ContainsFunc(byName[name], func(r Resource) bool { return r.Endpoint == old.Endpoint })
			if _, reports := old.Endpoint.Resource.(resource.EarlyEndReporter); reports && !stays {
				rs.closed = append(rs.closed, old)
			}
		}
	}
	rs.closed = slices.Delete(rs.closed, 0, max(len(rs.closed)-maxClosed, 0))
	rs.byName = byName
}

// active returns the endpoint that a new transaction would use. It is for looking at, and calls
// need a loan.
func (rs *resources) active(name string) (Resource, error) {
	rs.mu.RLock()
	defer rs.mu.RUnlock()
	all := rs.byName[name]
	switch {
	case len(all) == 0:
		return Resource{}, rs.missing(name)
	case all[len(all)-1].Retiring:
		return Resource{}, fmt.Errorf("resource %s has been removed from this node, and takes no new transactions", name)
	default:
		return all[len(all)-1], nil
	}
}

// borrow returns the newest endpoint that leads to the database, or else the newest of all.
// It stays open until giveBack.
func (rs *resources) borrow(name string, database wire.StoreID) (*Endpoint, error) {
	rs.mu.RLock()
	defer rs.mu.RUnlock()
	all := rs.byName[name]
	if len(all) == 0 {
		return nil, rs.missing(name)
	}
	chosen := all[len(all)-1]
	for _, r := range all {
		if r.Database == database && database != 0 {
			chosen = r
		}
	}
	chosen.Endpoint.loans.Add(1)
	return chosen.Endpoint, nil
}

// missing needs the lock.
func (rs *resources) missing(name string) error {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(rs.byName)), func(name string) bool {
		all := rs.byName[name]
		return all[len(all)-1].Retiring
	})
	known := "none"
	if len(names) > 0 {
		known = strings.Join(names, ", ")
	}
	return fmt.Errorf("this node has no resource named %.80q (it has: %s)", name, known)
}

func (rs *resources) names() []string {
	rs.mu.RLock()
	defer rs.mu.RUnlock()
	return slices.Sorted(maps.Keys(rs.byName))
}

// kindOf returns a resource's newest endpoint, or nil, to see what it can do.
func (rs *resources) kindOf(name string) rm.Resource {
	rs.mu.RLock()
	defer rs.mu.RUnlock()
	if all := rs.byName[name]; len(all) > 0 {
		return all[len(all)-1].Endpoint.Resource
	}
	return nil
}

// endedEarly reports whether any endpoint of a resource has heard that the branch was ended early.
func (rs *resources) endedEarly(name string, xid wire.XID) bool {
	rs.mu.RLock()
	defer rs.mu.RUnlock()
	heard := func(r Resource) bool {
		db, reports := r.Endpoint.Resource.(resource.EarlyEndReporter)
		return r.Name == name && reports && db.EndedEarly(xid)
	}
	return slices.ContainsFunc(rs.byName[name], heard) || slices.ContainsFunc(rs.closed, heard)
}
