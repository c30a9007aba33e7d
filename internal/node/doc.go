// Package node runs one node: it gives a replica its disk, its connections, its clock and
// its resources. The replica (package replica) is a state machine that makes the protocol's
// decisions and does no I/O. This package is the shell around it.
//
// # The loop
//
// One goroutine, the loop, owns the replica and the store. It works in rounds (loop.go):
//
//  1. It tells the replica the time, and gives it the messages that have arrived.
//  2. It takes the replica's output, and syncs the records in it to the store.
//  3. Only then does it send the replies, and start the calls to resources.
//
// So no vote or promise leaves the node before it is durable, and one sync serves all that
// arrived during the previous one. If a write fails, the node stops.
//
// Other goroutines never touch the replica. They post events to the loop through the
// scheduler, and they read the view, which is an immutable snapshot that the loop publishes.
//
// # Starting
//
// A node has no replica until its store belongs to a cluster (admission.go). A new store
// either founds a cluster with the other nodes in its configuration (formation), or waits to
// hear from one that exists. A store that may have lost a promise is refused.
//
// # The parts
//
// The node type holds the loop, admission and the connections, and wires these together:
//
//	nodeStore       the store, and the node's own state in it
//	linkTable       the open connections, and the one to use for each party
//	reloader        follows the node's file, and has the loop change the resources (endpoints.go)
//	sweeper         lists a resource and finishes branches, as the replica asks
//	lockWatcher     looks at resources' locks and ends sessions, as the replica asks
//	damageDetector  finds branches that were finished against their transaction's outcome
//	inspector       answers operators' questions from what the node already knows
//	probe           finds out, when asked, whether the disk or a resource would take a transaction
//	auditor         logs who has asked for what, and tells a recovery's victim its cause
//	healthChecker   examines this machine for `pcnode doctor`
//	diskMonitor     has the replica refuse new transactions when the disk is nearly full
//	machine         the wall clock and the free space, which tests can falsify
//
// Packages httpapi and statuspage serve the HTTP port, and package gossip tells which peers
// are alive.
package node
