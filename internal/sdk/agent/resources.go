package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

// listingTimeout is enough for the nodes to list a resource again.
const listingTimeout = time.Second

var errUnlisted = errors.New("no node has listed the resource")

// noteResources records what a node says of its resources. The caller holds a.mu.
func (a *Agent) noteResources(n *node, resources []wire.Resource) {
	before := n.databases
	n.databases = make(map[string]wire.StoreID, len(resources))
	n.roles = make(map[string]string, len(resources))
	for _, r := range resources {
		n.databases[r.Name] = r.Store
		n.roles[r.Name] = r.Role
		if _, had := before[r.Name]; !had {
			a.known[r.Name] = true
		}
	}
	for name := range before {
		if _, has := n.databases[name]; !has {
			a.known[name] = false
		}
	}
	a.finishers = make(map[string][]string)
	for _, n := range a.nodes {
		for name, role := range n.roles {
			if role != "" && !slices.Contains(a.finishers[name], role) {
				a.finishers[name] = append(a.finishers[name], role)
			}
		}
	}
	for _, roles := range a.finishers {
		slices.Sort(roles)
	}
}

// Finishers returns the roles that a resource's branches would be finished as after a
// crash, as far as they are known. The slice must not be modified.
func (a *Agent) Finishers(name string) []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	if k, ok := a.kept[name]; ok {
		return k.roles
	}
	return a.finishers[name]
}

// checkAllowed refuses a resource that the application's token does not cover. The nodes cannot do
// that for a joined branch, whose vote names no resource, or for a commit in one phase. The caller
// holds a.mu.
func (a *Agent) checkAllowed(name string) error {
	if a.allowed == nil || slices.Contains(a.allowed, name) {
		return nil
	}
	return fmt.Errorf("this application's token does not cover a resource named %q (it covers: %s)", name, strings.Join(a.allowed, ", "))
}

// awaitAllowed is checkAllowed that first waits for a node to say what the token covers.
func (a *Agent) awaitAllowed(ctx context.Context, name string) error {
	app, _ := credential.ReadAppToken(a.identity.Current().Key(a.identity.Role))
	return a.await(ctx, limit.ResourceCall, func() (permanent bool, err error) {
		if app != "" && a.allowed == nil {
			return false, errors.New("no node has said which resources this application may use")
		}
		return true, a.checkAllowed(name)
	})
}

// CheckResource refuses a resource whose locks nobody would free after a crash.
func (a *Agent) CheckResource(name string) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.checkAllowed(name); err != nil {
		return err
	}
	if _, kept := a.kept[name]; kept || a.offered(name) {
		return nil
	}
	known := "none"
	if names := slices.DeleteFunc(slices.Sorted(maps.Keys(a.known)), func(name string) bool { return !a.offered(name) }); len(names) > 0 {
		known = strings.Join(names, ", ")
	}
	return fmt.Errorf("no node has a resource named %q, so none could finish it after a crash (they have: %s)", name, known)
}

// offered reports whether the nodes take transactions in a resource. One stays on offer while the
// nodes that have it are out of touch, unless another has removed it. The caller holds a.mu.
func (a *Agent) offered(name string) bool {
	if a.known[name] {
		return true
	}
	for _, n := range a.nodes {
		if _, has := n.databases[name]; has {
			return true
		}
	}
	return false
}

// CheckStillSwept refuses to prepare a branch whose database the nodes have given up since it
// began. They sweep such a database only for long enough to see the prepares that are under way.
func (a *Agent) CheckStillSwept(name string, database wire.StoreID) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.checkAllowed(name); err != nil {
		return err
	}
	if _, kept := a.kept[name]; kept {
		return nil
	}
	if !a.offered(name) {
		return errors.New("it has been removed from the nodes, so none could finish it after a crash")
	}
	moved := false
	for _, n := range a.nodes {
		theirs := n.databases[name]
		if theirs == database {
			return nil
		}
		moved = moved || theirs != 0
	}
	if moved {
		return errors.New("the nodes' URL for it now leads to another database, so they could not finish it after a crash")
	}
	return nil
}

// CheckDatabase refuses a branch in another database than most nodes find under its name.
// It lets one pass that no node can list now.
func (a *Agent) CheckDatabase(ctx context.Context, name string, database wire.StoreID) error {
	err := a.await(ctx, listingTimeout, func() (permanent bool, err error) {
		if kept, ok := a.kept[name]; ok {
			return false, checkKept(kept.identity, database)
		}
		agree := 0
		var differ []string
		for _, n := range a.nodes {
			if theirs := n.databases[name]; theirs == database {
				agree++
			} else if theirs != 0 {
				differ = append(differ, fmt.Sprintf("%s reaches database %v", n.name, theirs))
			}
		}
		switch {
		case agree > len(differ):
			return false, nil
		case len(differ) == 0:
			// Only an agent that has just started waits for the nodes to list it.
			return a.now() > listingTimeout, errUnlisted
		}
		slices.Sort(differ)
		return false, fmt.Errorf("the nodes' URL for it leads to another database, so they could not finish it after a crash: this is database %v, and %s",
			database, strings.Join(differ, ", "))
	})
	if errors.Is(err, errUnlisted) {
		return nil
	}
	return err
}

// LatestTerm returns the highest term in which the nodes have listed a resource's database.
func (a *Agent) LatestTerm(name string, database wire.StoreID) uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.session == nil {
		return 0
	}
	return a.session.LatestTerm(name, database)
}

// CheckTerms refuses branches that were prepared on a server that has been superseded.
func (a *Agent) CheckTerms(branches []wire.Member) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.session.CheckTerms(branches)
}
