package inspect

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// waits says what a transaction waits for, the first obstacle first.
func (p poll) waits(d nodeinfo.Doubt, outcome Outcome) []string {
	waits := []string{}
	if !outcome.Final() {
		waits = append(waits, p.decider(d, outcome))
	}
	for _, name := range d.Waiting {
		if i := slices.IndexFunc(d.Cases, func(c replica.Case) bool { return c.Resource == name }); i >= 0 {
			waits = append(waits, fmt.Sprintf("an operator, since its branch in resource %s %s", textutil.Printable(name), explain(d.Cases[i].Kind)))
			continue
		}
		var database wire.StoreID
		if i := slices.IndexFunc(d.Unfinished, func(m wire.Member) bool { return m.Resource == name }); i >= 0 {
			database = d.Unfinished[i].Store
		}
		if obstacle := p.obstacle(name, database, outcome.Final()); obstacle != "" {
			waits = append(waits, fmt.Sprintf("resource %s, %s", textutil.Printable(name), obstacle))
		} else if outcome.Final() {
			waits = append(waits, "its branch in resource "+textutil.Printable(name)+" to be finished, which a node's next sweep does")
		}
	}
	if len(waits) == 0 && len(d.Unfinished) > 0 {
		waits = append(waits, "word that its branches are finished")
	}
	return waits
}

// explain says, as a clause, what is the matter with a branch.
func explain(kind wire.CaseKind) string {
	switch kind {
	case wire.CaseHeld:
		return "is held: it may be a committed one that a failover or a restore has brought back"
	case wire.CaseLost:
		return "is lost: the server has taken over, or been restored, from before the branch was prepared"
	default:
		return "is unproven: it is absent after a failover, and the server cannot show that it ever had it"
	}
}

// decider says who is to decide a transaction.
func (p poll) decider(d nodeinfo.Doubt, outcome Outcome) string {
	left := deadline(d.Tx).Sub(p.now())
	until := fmt.Sprintf(", until its deadline in %v", (left + time.Second - 1).Truncate(time.Second))
	switch {
	case outcome == Unknown:
		return "a majority of the nodes: " + p.absentees()
	case d.Recovering:
		return "a recovery, which has begun and needs a majority of the nodes to reach each other"
	case left <= 0:
		return "a recovery, which begins when a node finds a branch prepared: its deadline has passed"
	case d.Tx.Caller == wire.CallerHTTP:
		return "its HTTP caller to commit or abort" + until
	default:
		return "its application to finish it or to disconnect" + until
	}
}

// obstacle says, as a clause, why the nodes cannot finish a branch in the given database of a
// resource, or in any if that is zero. It is empty if nothing is in the way. due says that the
// outcome is final, so that the nodes should be finishing the branch by now.
func (p poll) obstacle(name string, database wire.StoreID, due bool) string {
	s, listed := p.latestSweep(name, database)
	switch {
	case s.Resource == "":
		return "which no node that is up has in its file: add it there, or run an application that uses it"
	case !listed && s.Listed:
		return fmt.Sprintf("whose URL leads to database %v, while the branch is in %v: point it back", s.Database, database)
	case !listed:
		return "which is unreachable: " + listError(s)
	}
	for node, s := range p.sweeps(name) {
		if due && s.FinishError != "" {
			return fmt.Sprintf("in which %s cannot finish a branch: %s", node, textutil.Printable(s.FinishError))
		}
	}
	anyServing := slices.ContainsFunc(p.replied(), func(m member) bool { return !m.WaitingForMajority })
	if due && !p.HasMajority() && !anyServing {
		return "which the nodes leave alone until they have heard from a majority: " + p.absentees()
	}
	return ""
}

// absentees says how each member is that does not serve.
func (p poll) absentees() string {
	var states []string
	for _, m := range p.members {
		switch {
		case !m.Up:
			states = append(states, fmt.Sprintf("%s is down (%s)", m.Name, m.Reason))
		case m.reply == nil:
			states = append(states, m.Name+" does not answer this question")
		case m.WaitingForMajority:
			states = append(states, m.Name+" has not heard from a majority since it started")
		case m.Copying:
			states = append(states, m.Name+" is copying the records of earlier epochs")
		}
	}
	return cmp.Or(strings.Join(states, ", "), "they have yet to learn of the transaction's epoch")
}

// sweeps yields each node that has the resource, and its sweep.
func (p poll) sweeps(name string) iter.Seq2[string, nodeinfo.Sweep] {
	return func(yield func(string, nodeinfo.Sweep) bool) {
		for _, m := range p.replied() {
			i := slices.IndexFunc(m.reply.Sweeps, func(s nodeinfo.Sweep) bool { return s.Resource == name })
			if i >= 0 && !yield(m.Name, m.reply.Sweeps[i]) {
				return
			}
		}
	}
}

// latestSweep returns the most recent successful listing of a resource among the members. If
// database is not zero, the listing must be of that database. If there is none, listed is
// false, and the result is a sweep that shows why, or zero if no member has the resource.
func (p poll) latestSweep(name string, database wire.StoreID) (best nodeinfo.Sweep, listed bool) {
	for _, s := range p.sweeps(name) {
		usable := s.Listed && (database == 0 || s.Database == database)
		if usable && (!listed || s.Age < best.Age) {
			best, listed = s, true
		} else if !listed && best.Error == "" {
			best = s
		}
	}
	return best, listed
}

func listError(s nodeinfo.Sweep) string {
	return cmp.Or(textutil.Printable(s.Error), "it has not answered yet")
}
