package bench

import (
	"fmt"
	"strings"
	"testing"
)

func TestRoundsRotate(t *testing.T) {
	var order []string
	for _, trial := range interleave([]variant{{name: "a"}, {name: "b"}, {name: "c"}}, []int{1, 8}, 3) {
		order = append(order, fmt.Sprint(trial.name, trial.clients))
	}
	if got, want := strings.Join(order, " "), "a1 b1 c1 a8 b8 c8 b1 c1 a1 b8 c8 a8 c1 a1 b1 c8 a8 b8"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
