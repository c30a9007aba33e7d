package replica

import "github.com/paxoscommit/paxoscommit/wire"

// A Capacity is what decides whether an application that begins a transaction now gets this
// node's vote. It travels as JSON between versions, under these field names.
type Capacity struct {
	// Refusing is what the node tells applications, which begin nothing while a majority refuses.
	// It is set before the table is full, and so before Status.Refusing is.
	Refusing wire.Refusal
	// ClusterMs is the node's estimate of the cluster's time. It refuses a transaction that
	// starts more than limit.Lead after that.
	ClusterMs int64
}

// Capacity changes nothing.
func (r *Replica) Capacity() Capacity {
	return Capacity{Refusing: r.discouraging(), ClusterMs: r.clock.LatestMs(r.now)}
}
