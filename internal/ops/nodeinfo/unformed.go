package nodeinfo

// A node that belongs to no cluster refuses tools and applications with one of these texts.
// Tools of every version recognise them, so they must not change.
const (
	NotFormed = "the cluster has not formed yet: every node must be running once"
	OnlyJoins = "it has found no cluster to join, and with join = true it forms none"
)

// One of these follows NotFormed if the node cannot dial some peers, which it then names. They must
// not change either.
const (
	Mistaken = "a mistake in the configuration keeps it from"
	WaitsFor = "it waits for"
)
