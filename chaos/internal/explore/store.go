package explore

import "hash/maphash"

const chunkSize = 1 << 12

// A store numbers states in the order of their discovery, which makes it the
// queue of the breadth-first search as well.
type store[S comparable] struct {
	// Chunks never move, so growing does not need twice the memory.
	chunks []*[chunkSize]entry[S]
	len    int
	// slots is an open-addressed index. A slot holds 32 bits of a state's hash
	// above its number plus one; the hash only spares most comparisons.
	slots []uint64
	seed  maphash.Seed
}

type entry[S comparable] struct {
	state  S
	parent uint32
}

func newStore[S comparable]() *store[S] {
	return &store[S]{slots: make([]uint64, chunkSize), seed: maphash.MakeSeed()}
}

func (st *store[S]) at(i int) *entry[S] { return &st.chunks[i/chunkSize][i%chunkSize] }

// find returns the number of s, or -1 and the free slot where it belongs.
func (st *store[S]) find(s S) (i int, slot, hash uint64) {
	hash = maphash.Comparable(st.seed, s) >> 32
	mask := uint64(len(st.slots) - 1)
	for slot = hash & mask; st.slots[slot] != 0; slot = (slot + 1) & mask {
		if v := st.slots[slot]; v>>32 == hash && st.at(int(uint32(v))-1).state == s {
			return int(uint32(v)) - 1, slot, hash
		}
	}
	return -1, slot, hash
}

// add gives s the next number, and reports false if it has one already.
func (st *store[S]) add(s S, parent int) bool {
	i, slot, hash := st.find(s)
	if i >= 0 {
		return false
	}
	if st.len%chunkSize == 0 {
		st.chunks = append(st.chunks, new([chunkSize]entry[S]))
	}
	*st.at(st.len) = entry[S]{s, uint32(parent)}
	st.len++
	st.slots[slot] = hash<<32 | uint64(st.len)
	if st.len > len(st.slots)/4*3 {
		st.grow()
	}
	return true
}

func (st *store[S]) grow() {
	old := st.slots
	st.slots = make([]uint64, 2*len(old))
	mask := uint64(len(st.slots) - 1)
	for _, v := range old {
		if v == 0 {
			continue
		}
		slot := v >> 32 & mask
		for st.slots[slot] != 0 {
			slot = (slot + 1) & mask
		}
		st.slots[slot] = v
	}
}
