package explore

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

const toyStates, toyActions = 6, 4

// A toy is a random graph. Its goal is its last state. Action 0 is finite, and
// action 1 is not fair.
type toy [toyStates][toyActions]int // the next state, which is the same one if disabled

func (g *toy) model() Model[int, int] {
	return Model[int, int]{
		Next: func(s int, step func(int, int)) {
			for a, t := range g[s] {
				step(a, t)
			}
		},
		Properties: []Property[int, int]{{
			Eventually: is(toyStates - 1),
			Fair:       func(a int) bool { return a > 1 },
			Finite:     func(a int) bool { return a == 0 },
		}},
		Describe: func(_, a, _ int) string { return strconv.Itoa(a) },
		Show:     strconv.Itoa,
	}
}

// distances returns the steps from a state to each other one, or -1, using only
// actions from first up and states in the bit set within.
func (g *toy) distances(from, first, within int) []int {
	d := slices.Repeat([]int{-1}, toyStates)
	d[from] = 0
	for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
		for _, t := range g[queue[0]][first:] {
			if d[t] < 0 && within>>t&1 == 1 {
				d[t], queue = d[queue[0]]+1, append(queue, t)
			}
		}
	}
	return d
}

// soonest tries every set of states as the one that a fair run stays in, and
// returns the fewest steps to such a set, or -1.
func (g *toy) soonest() int {
	best := -1
	for set := 1; set < 1<<(toyStates-1); set++ {
		var members []int
		for s := range toyStates {
			if set>>s&1 == 1 {
				members = append(members, s)
			}
		}
		ok := true
		for _, s := range members {
			d := g.distances(s, 1, set)
			ok = ok && !slices.ContainsFunc(members, func(t int) bool { return d[t] < 0 })
		}
		for a := 2; a < toyActions; a++ {
			// Disabled or taken: either way it leads to a member.
			ok = ok && slices.ContainsFunc(members, func(s int) bool { return set>>g[s][a]&1 == 1 })
		}
		for _, s := range members {
			if d := g.distances(0, 0, -1)[s]; ok && d >= 0 && (best < 0 || d < best) {
				best = d
			}
		}
	}
	return best
}

// judge plays a lasso, and says what is wrong with it.
func (g *toy) judge(lasso *Trace) error {
	s := 0
	for _, step := range lasso.Steps {
		s = g[s][step[0]-'0']
	}
	entry, served := s, map[int]bool{}
	visit := func() {
		for a, t := range g[s] {
			served[a] = served[a] || t == s
		}
	}
	visit()
	for _, step := range lasso.Loop {
		a := int(step[0] - '0')
		if s, served[a] = g[s][a], true; a == 0 || s == toyStates-1 {
			return fmt.Errorf("step %d to state %d may not be repeated", a, s)
		}
		visit()
	}
	if s != entry || s == toyStates-1 || !served[2] || !served[3] || !lasso.Forever {
		return fmt.Errorf("the loop goes from %d to %d and serves %v", entry, s, served)
	}
	return nil
}

func TestLivenessAgreesWithBruteForce(t *testing.T) {
	const seed = 1
	t.Log("seed", seed)
	random, kinds := rand.New(rand.NewPCG(seed, 0)), map[string]int{}
	for range 2000 {
		var g toy
		for s := range g {
			for a := range g[s] {
				if g[s][a] = s; random.IntN(4) > 0 {
					g[s][a] = []int{random.IntN(toyStates), toyStates - 1}[random.IntN(2)]
				}
			}
		}
		want := g.soonest()
		if want < 0 {
			check(t, g.model(), Options{}, Holds)
			kinds["holds"]++
			continue
		}
		lasso := check(t, g.model(), Options{}, Violated).Findings[0].Trace
		if err := g.judge(lasso); err != nil || len(lasso.Steps) != want {
			t.Fatalf("%v: lasso %+v, want %d steps before the loop: %v", g, lasso, want, err)
		}
		kinds[fmt.Sprint("loops: ", len(lasso.Loop) > 0)]++
	}
	if len(kinds) != 3 {
		t.Errorf("the graphs were too much alike: %v", kinds)
	}
}
