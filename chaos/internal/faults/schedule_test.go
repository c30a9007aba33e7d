package faults

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
)

func TestTheSeedFixesTheSchedule(t *testing.T) {
	long := Plan(1, 3, 2, time.Minute)
	if !reflect.DeepEqual(long, Plan(1, 3, 2, time.Minute)) {
		t.Error("one seed gave two schedules")
	}
	if reflect.DeepEqual(long, Plan(2, 3, 2, time.Minute)) {
		t.Error("two seeds gave one schedule")
	}
	for i, lane := range Plan(1, 3, 2, 25*time.Second) {
		if len(lane) >= len(long[i]) || !reflect.DeepEqual(lane, long[i][:len(lane)]) {
			t.Errorf("lane %d of a shorter run is not the beginning of a longer one's", i)
		}
	}
}

func TestARoundHasEveryKindHaltPointAndCrashPoint(t *testing.T) {
	want := []any{
		KillNode, KillNodeAndApp, KillCluster, CrashAcceptor, CrashLeader, FreezeNode, KillApp, FreezeApp,
		KillResource, PartitionNodes, PartitionApp, DelayNodes, DelayApp, ReplaceNode,
	}
	for _, haltPoint := range bank.HaltPoints {
		want = append(want, haltPoint)
	}
	for _, point := range crashpoint.Points {
		want = append(want, point)
	}
	for seed := range uint64(300) {
		var got []any
		for _, f := range slices.Concat(Plan(seed, 3+2*int(seed%3), 2, round)...) {
			got = append(got, f.Kind, f.HaltPoint, f.CrashPoint)
		}
		for _, w := range want {
			if !slices.Contains(got, w) {
				t.Fatalf("seed %d lacks %v", seed, w)
			}
		}
	}
}

func TestFaultsOverlapOnlyAcrossLanes(t *testing.T) {
	for seed := range uint64(300) {
		s := Plan(seed, 1+2*int(seed%4), 2*int(seed%2), 3*round)
		for _, lane := range s {
			for i := 1; i < len(lane); i++ {
				if before := lane[i-1]; lane[i].At < before.At+before.length() {
					t.Fatalf("seed %d: %+v starts during %+v", seed, lane[i], before)
				}
			}
		}
		all := slices.Concat(s...)
		if !slices.ContainsFunc(all, func(a Fault) bool {
			return slices.ContainsFunc(all, func(b Fault) bool { return a.At < b.At && b.At < a.At+a.Hold })
		}) {
			t.Fatalf("seed %d: no faults overlap", seed)
		}
	}
}

// A run must pass through a fault for every 4 s, whatever its length.
func TestEveryScheduleHasFaultsToSpare(t *testing.T) {
	for seed := range uint64(100) {
		for seconds := 1; seconds <= 45; seconds++ {
			got := len(slices.Concat(Plan(seed, 1+2*int(seed%4), 0, time.Duration(seconds)*time.Second)...))
			if need := (seconds + 3) / 4; got <= need {
				t.Fatalf("seed %d: %d faults in %d s", seed, got, seconds)
			}
		}
	}
}
