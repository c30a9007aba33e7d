package sweep

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Finding is what the absence of a committed branch from a server's listing means.
type Finding uint8

// The findings.
const (
	// Elsewhere means that the server is not the branch's database or a successor of it.
	Elsewhere Finding = iota
	// Superseded means that the branch was prepared on a later primary than this one.
	Superseded
	// Finished means that the server had the branch, and has ended it.
	Finished
	// FinishedIfCommitted means that the server took over at about the time of the
	// prepare. What became of the branch's serial tells whether it had the branch.
	FinishedIfCommitted
	// Lost means that the server's log ends before the branch was prepared.
	Lost
	// Unproven means that the server has taken over, and cannot show from where.
	Unproven
)

// Weigh says what it means that a complete listing, begun after the decision, lacks a
// branch of a commit.
func Weigh(l rm.Listing, m wire.Member) Finding {
	h, origin := l.History, m.Origin
	sameDatabase := l.Store == m.Store && m.Store != 0
	// A vote from an application of protocol version 1 names no term.
	if sameDatabase && (origin.Term == h.Term || origin.Term == 0) {
		if h.Position < origin.Position {
			return Lost
		}
		return Finished
	}
	if sameDatabase && h.Term < origin.Term {
		return Superseded
	}
	ancestor, descends := ancestorOf(h, m.Store, origin.Term)
	switch {
	case descends && ancestor.End < origin.Position:
		return Lost
	case descends && m.Serial != 0:
		return FinishedIfCommitted
	case descends:
		return Finished
	case sameDatabase:
		return Unproven
	default:
		return Elsewhere
	}
}

// Continues reports whether a listing is of the database, or of a successor of it.
func Continues(l rm.Listing, database wire.StoreID) bool {
	return l.Store == database || slices.ContainsFunc(l.History.Ancestors, func(a rm.Ancestor) bool { return a.Store == database })
}

// AnnouncedTerm returns the term in which a node says that it has listed a resource's
// database, or zero.
func AnnouncedTerm(announced []wire.Resource, name string, database wire.StoreID) (term uint64) {
	for _, r := range announced {
		if r.Name == name && r.Store == database {
			term = max(term, r.Term)
		}
	}
	return term
}

func ancestorOf(h rm.History, database wire.StoreID, term uint64) (rm.Ancestor, bool) {
	i := slices.IndexFunc(h.Ancestors, func(a rm.Ancestor) bool { return a.Store == database && a.Term == term })
	if i < 0 {
		return rm.Ancestor{}, false
	}
	return h.Ancestors[i], true
}
