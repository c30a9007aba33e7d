package faults

import (
	"reflect"
	"slices"
	"testing"
	"time"
)

func TestTheSeedFixesTheFailovers(t *testing.T) {
	long := PlanFailovers(1, 3, 2, 10*round)
	if reflect.DeepEqual(long, PlanFailovers(2, 3, 2, 10*round)) {
		t.Error("two seeds gave one schedule")
	}
	for i, lane := range PlanFailovers(1, 3, 2, 5*round) {
		if len(lane) > 0 && !reflect.DeepEqual(lane, long[i][:len(lane)]) {
			t.Errorf("lane %d of a shorter run is not the beginning of a longer one's", i)
		}
	}
}

func TestEveryRoundHasEightFailoversThatDoNotOverlap(t *testing.T) {
	const rounds = 5
	for seed := range uint64(300) {
		s := PlanFailovers(seed, 3, 2, rounds*round)
		failovers, free := 0, time.Duration(0)
		for _, f := range s[len(s)-1] {
			if f.At < free {
				t.Fatalf("seed %d: %+v starts during the fault before it", seed, f)
			}
			free = f.At + f.length()
			if f.Kind == Failover {
				failovers += len(f.Servers)
			}
		}
		if failovers != 8*rounds {
			t.Fatalf("seed %d: %d failovers in %d rounds", seed, failovers, rounds)
		}
	}
}

func TestARunWithFailoversHasEveryKindAndEnding(t *testing.T) {
	var got []any
	for _, f := range slices.Concat(PlanFailovers(1, 3, 2, 10*round)...) {
		got = append(got, f.Kind, f.Ending)
	}
	for _, want := range []any{CrashPrimary, StallStandby, Crashed, Restarted, Frozen, Running, KillNode, KillApp, FreezeApp, PartitionNodes, ReplaceNode} {
		if !slices.Contains(got, want) {
			t.Errorf("no %v", want)
		}
	}
}
