// Package limit holds the bounds that several packages share. They are internal so that
// a release can raise them.
package limit

import "time"

// The codec enforces these, so every node must read more before any writes more.
const (
	// Instances bounds those that one acceptor votes in for one transaction, with those
	// of branches that never made the roster.
	Instances = 256
	// Name is the longest name of a resource or a node, in bytes.
	Name = 63
	// Role is the longest name of a database's user, in bytes.
	Role = 255
	// Resources is the most that a node may have.
	Resources = 1024
	// Cases is the most that the keeper of a resource reports at once.
	Cases = 256
	// Reason is the longest reason for a refusal or an override, in bytes.
	Reason = 1 << 10
	// Page is the most records in a wire.Page.
	Page = 512
)

// Past these an acceptor refuses ballot 0.
const (
	// Open is the most transactions that a node holds in memory.
	Open = 50_000
	// OpenVotes is the most votes in those transactions.
	OpenVotes = 200_000
	// Timeout is the longest timeout of a transaction.
	Timeout = 24 * time.Hour
	// Lead is how far ahead of the cluster's time a transaction may start.
	Lead = 72 * time.Hour
)

// FirstJoinedBranch divides the numbers of branches. Those below it are the initiator's own, and
// the others belong to services that have joined.
const FirstJoinedBranch = 1 << 62

// ResourceCall bounds each call that a node, a keeper, a gateway, a coordinator or the SDK's
// commit makes to a resource. After it the call is tried again, or the branch is left to others.
const ResourceCall = 5 * time.Second

// ModelStates is where the search of one model gives up, unless it is told otherwise.
const ModelStates = 10_000_000
