package pack

import "bytes"

const (
	memoEntries = 4
	memoBytes   = 1 << 10
)

// A Memo remembers the last few values that one function has read, for input in
// which the same ones keep coming. Its results are shared and must not be modified.
// The zero Memo is empty.
type Memo[T any] struct {
	entries [memoEntries]struct {
		encoded []byte
		value   T
	}
	oldest int
}

// Read returns what read would, without calling it if the input starts with a remembered
// encoding. No value's encoding is a prefix of another's, so such a match is the whole value.
func (m *Memo[T]) Read(r *Reader, read func(*Reader) T) T {
	rest := r.data[r.offset():]
	for i := range m.entries {
		if e := &m.entries[i]; r.err == nil && len(e.encoded) > 0 && bytes.HasPrefix(rest, e.encoded) {
			r.take(len(e.encoded))
			return e.value
		}
	}
	value := read(r)
	if size := len(rest) - r.src.Len(); r.err == nil && size <= memoBytes {
		e := &m.entries[m.oldest]
		e.encoded, e.value = append(e.encoded[:0], rest[:size]...), value
		m.oldest = (m.oldest + 1) % memoEntries
	}
	return value
}
