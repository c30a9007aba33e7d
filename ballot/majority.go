package ballot

import "math/bits"

// MaxAcceptors is the size of the largest cluster.
const MaxAcceptors = 7

// An Acceptor is a position in an epoch's membership, below MaxAcceptors.
type Acceptor uint8

// A Set is a set of acceptors. The zero Set is empty.
type Set uint8

// All returns the set of n acceptors.
func All(n int) Set { return 1<<n - 1 }

// With returns s and a.
func (s Set) With(a Acceptor) Set { return s | 1<<a }

// Without returns s less a.
func (s Set) Without(a Acceptor) Set { return s &^ (1 << a) }

// Has reports whether a is in s.
func (s Set) Has(a Acceptor) bool { return s&(1<<a) != 0 }

// Len returns the number of acceptors in s.
func (s Set) Len() int { return bits.OnesCount8(uint8(s)) }

// IsMajority reports whether s holds more than half of n acceptors.
func (s Set) IsMajority(n int) bool { return (s & All(n)).Len() > n/2 }
