package pack

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestAMemoChangesNoResult(t *testing.T) {
	const seed = 1
	rng := rand.New(rand.NewPCG(seed, 0))
	reads := 0
	read := func(r *Reader) []uint64 {
		reads++
		return ReadList(r, 3, func(r *Reader) uint64 { return r.Uint(1) })
	}
	var memo Memo[[]uint64]
	var w Writer
	var plain, memoised Reader
	const rounds = 5000
	for range rounds {
		w.Reset(w.Output()[:0])
		w.Array(rng.IntN(3))
		for range rng.IntN(3) {
			w.Uint(rng.Uint64N(3))
		}
		plain.Reset(w.Output())
		memoised.Reset(w.Output())
		want, got := read(&plain), memo.Read(&memoised, read)
		if !slices.Equal(got, want) || (plain.Finish() == nil) != (memoised.Finish() == nil) {
			t.Fatalf("seed %d: %x reads as %v, %v; want %v, %v", seed, w.Output(), got, memoised.Finish(), want, plain.Finish())
		}
	}
	if reads > 2*rounds-rounds/4 {
		t.Errorf("the memo spared only %d reads", 2*rounds-reads)
	}
}
