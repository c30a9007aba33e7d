// Package replica is a node's logic as one state machine. It has no goroutine, socket or
// clock, so the real node and the simulator both run it.
//
// # Rounds
//
// The owner works in rounds. It calls Advance with the time, passes in any number of
// events (Step for a message, Listed for a listing, and so on), and calls Ready. It then
// syncs the Output's records and state, and only after that sends its messages and
// carries out its orders. That order is what makes every reply durable, and one sync for
// a whole round is the group commit.
//
// # Parts
//
//   - step.go routes each message, and drops those that the sender may not send.
//   - accept.go is the acceptor, and table.go holds the transactions that are in memory.
//   - detector.go finds out which applications are gone, and recover.go leads Paxos for
//     the transactions that they have left.
//   - spread.go tells every node of the transactions that stay in doubt, in case a majority
//     is lost.
//   - sweep.go drives one sweep.Sweep for each resource, which finishes prepared branches.
//     cases.go tracks the branches that need an operator, heuristic.go those that somebody
//     may have finished by hand, and audit.go the commits that a failover has lost.
//   - lockwatch.go decides when to look at the locks of unprepared work, and victims.go ends
//     the work that is in a deadlock, or that its application has abandoned.
//   - forget.go deletes old records, and archive.go keeps those that a resource which is
//     out of reach may still need.
//   - change.go chooses the next membership, and transfer.go copies the records to it.
//   - stalecheck.go keeps an old copy of a store from voting.
//   - status.go and gauges.go answer operators' questions, and change nothing.
package replica
