package ballot

import "testing"

// The sets range over every byte, so they include acceptors outside the cluster.
func TestAnyTwoMajoritiesShareAMember(t *testing.T) {
	for n := 1; n <= MaxAcceptors; n++ {
		for a := range 256 {
			for b := range 256 {
				if Set(a).IsMajority(n) && Set(b).IsMajority(n) && Set(a&b)&All(n) == 0 {
					t.Fatalf("%08b and %08b are disjoint majorities of %d", a, b, n)
				}
			}
		}
	}
}

func TestAnyFPlusOneOf2FPlusOneAreAMajority(t *testing.T) {
	for f := 0; 2*f+1 <= MaxAcceptors; f++ {
		n := 2*f + 1
		for s := range All(n) + 1 {
			if s.IsMajority(n) != (s.Len() > f) {
				t.Errorf("%07b of %d: IsMajority is %v", s, n, s.IsMajority(n))
			}
		}
	}
}

func TestSetMatchesAMap(t *testing.T) {
	rng := seeded(t)
	var s Set
	model := map[Acceptor]bool{}
	for range 2000 {
		if a := Acceptor(rng.IntN(MaxAcceptors)); rng.IntN(2) == 0 {
			s, model[a] = s.With(a), true
		} else {
			s = s.Without(a)
			delete(model, a)
		}
		if a := Acceptor(rng.IntN(MaxAcceptors)); s.Has(a) != model[a] || s.Len() != len(model) {
			t.Fatalf("%07b, want %v", s, model)
		}
	}
}
