package spec

import (
	"fmt"
	"math/bits"
)

type kind uint8

const (
	phase1a kind = iota
	phase1b
	phase2a
	phase2b
	commit
	abort
)

type value uint8

const (
	valNone value = iota
	valPrepared
	valAborted
)

func (v value) String() string { return [...]string{"none", "prepared", "aborted"}[v] }

// A message is an element of PaxosCommit's msgs. The fields that its kind lacks
// are zero.
type message struct {
	kind      kind
	ins, acc  uint8
	mbal, bal int8
	val       value
}

func (m message) String() string {
	switch m.kind {
	case phase1a:
		return fmt.Sprintf("phase1a for r%d at ballot %d", m.ins+1, m.bal)
	case phase1b:
		return fmt.Sprintf("phase1b for r%d with mbal %d, bal %d, val %v", m.ins+1, m.mbal, m.bal, m.val)
	case phase2a:
		return fmt.Sprintf("phase2a for r%d at ballot %d: %v", m.ins+1, m.bal, m.val)
	case phase2b:
		return fmt.Sprintf("phase2b for r%d at ballot %d: %v", m.ins+1, m.bal, m.val)
	case commit:
		return "Commit"
	default:
		return "Abort"
	}
}

const maxMessages = 128

// A messageSet has a bit for each message of an alphabet.
type messageSet [maxMessages / 64]uint64

// An alphabet numbers messages as they are first sent. It takes ill-typed ones
// too, so that the type invariant has something to find.
type alphabet struct {
	numbers  map[uint64]int
	messages []message
}

func (a *alphabet) with(set messageSet, m message) messageSet {
	key := uint64(m.kind) | uint64(m.ins)<<8 | uint64(m.acc)<<16 | uint64(uint8(m.mbal))<<24 | uint64(uint8(m.bal))<<32 | uint64(m.val)<<40
	n, ok := a.numbers[key]
	if !ok {
		n = len(a.messages)
		a.numbers[key], a.messages = n, append(a.messages, m)
	}
	set[n/64] |= 1 << (n % 64)
	return set
}

// list appends the members of set to buf.
func (a *alphabet) list(buf []message, set messageSet) []message {
	for i, word := range set {
		for ; word != 0; word &= word - 1 {
			buf = append(buf, a.messages[64*i+bits.TrailingZeros64(word)])
		}
	}
	return buf
}
