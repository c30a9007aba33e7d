// Package rmtest is the conformance suite that every kind of resource passes:
// the contract of rm.Source, rm.Work and rm.Resource.
package rmtest

import (
	"context"
	"testing"

	"github.com/paxoscommit/paxoscommit/rm"
)

// A Subject is one database of counters, as an application and a node see it.
type Subject struct {
	Source   rm.Source // must allow three branches at once
	Resource rm.Resource
	// Add locks the key, of which a missing one counts as 0, and adds delta. It
	// waits for the lock until ctx ends or the branch's timeout.
	Add func(ctx context.Context, w rm.Work, key string, delta int64) error
	// Read returns the committed value, and takes no lock.
	Read func(ctx context.Context, key string) (int64, error)
	// Spoil makes an operation fail, and swallows the error.
	Spoil func(ctx context.Context, w rm.Work)
	// Restart crashes the server and starts it again.
	Restart func(t *testing.T)
	// Look, if set, reads in the branch. It is for a database that does not hear of
	// a branch that does nothing at all.
	Look func(ctx context.Context, w rm.Work) error

	// Addr is the server's TCP address.
	Addr string
	// Connect returns the Source, Resource and Add of a new application and node,
	// which know the database by the given name and address.
	Connect func(t *testing.T, name, addr string) Subject
	// Other returns the address of another server that takes the same credentials.
	Other func(t *testing.T) string
}

// Run runs the suite, one case at a time. Each has keys and ids of its own, so
// the database need not be empty.
func Run(t *testing.T, s Subject) {
	for _, c := range []struct {
		name string
		run  func(*fixture)
	}{
		{"ApplicationCommits", applicationCommits},
		{"ApplicationRollsBackPrepared", applicationRollsBackPrepared},
		{"ApplicationRollsBackUnprepared", applicationRollsBackUnprepared},
		{"NodeCommits", nodeCommits},
		{"NodeRollsBack", nodeRollsBack},
		{"NodeFinishesBeforeApplication", nodeFinishesBeforeApplication},
		{"UnpreparedWorkIsOutOfReach", unpreparedWorkIsOutOfReach},
		{"UnpreparedWorkCannotCommit", unpreparedWorkCannotCommit},
		{"UnknownBranch", unknownBranch},
		{"ConcurrentFinishers", concurrentFinishers},
		{"SiblingsAreSeparate", siblingsAreSeparate},
		{"ReadOnlyBranch", readOnlyBranch},
		{"LongestXID", longestXID},
		{"SpoiledWork", spoiledWork},
		{"UndecidedIsRefused", undecidedIsRefused},
		{"WaiterSeesCommit", waiterSeesCommit},
		{"LockWaitEndsWithContext", lockWaitEndsWithContext},
		{"LockWaitEndsAtTimeout", lockWaitEndsAtTimeout},
		{"AbandonedWorkLosesItsLocks", abandonedWorkLosesItsLocks},
		{"PreparedWorkOutlivesTimeout", preparedWorkOutlivesTimeout},
		{"WaitersStarveNoFinisher", waitersStarveNoFinisher},
		{"LongestName", longestName},
		{"ConnectionLostAtEachMessage", connectionLostAtEachMessage},
		{"AnotherServerBehindTheName", anotherServerBehindTheName},
		{"Crash", crash},
	} {
		t.Run(c.name, func(t *testing.T) { c.run(newFixture(t, s)) })
	}
}
