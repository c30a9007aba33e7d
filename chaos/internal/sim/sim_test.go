package sim

import (
	"strings"
	"testing"
)

func TestSameSeedSameTrace(t *testing.T) {
	digests := make(map[uint64]bool)
	for seed := range uint64(4) {
		var first, second strings.Builder
		a, b, silent := Run(seed, &first), Run(seed, &second), Run(seed, nil)
		if a != b || a != silent || first.String() != second.String() {
			t.Errorf("seed %d gave different runs:\n%+v\n%+v\n%+v", seed, a, b, silent)
		}
		if lines := strings.Count(first.String(), "\n"); lines < 100 || digests[a.Digest] {
			t.Errorf("seed %d: %d lines of trace, digest seen before: %v", seed, lines, digests[a.Digest])
		}
		digests[a.Digest] = true
	}
}

// A change to the code may change what a seed does, so each fault has a test of its own too.
func TestSeedsThatOnceFailed(t *testing.T) {
	for seed, fault := range map[uint64]string{
		207:     "a keeper dropped a commit when one of its two branches was finished, and never reported the other lost",
		1001252: "a frozen node read a request for a change after the simulator had stopped the spares",
		1004929: "a node's first archive began after the watermark had risen, so a branch from before was held",
		1013035: "the watermark passed an abort that was not yet stored, and after a crash its branch was held",
		1024750: "an old copy's write at start-up brought its write counter up to what its peers remembered",
		1033810: "the cluster shrank to one node, which never closed a transaction that it had only heard of",
	} {
		if r := Run(seed, nil); r.Violation != "" {
			t.Errorf("seed %d, in which %s: %s", seed, fault, r.Violation)
		}
	}
}

// The quick run must also show that the faults bite, or passing would mean little.
func TestQuickRun(t *testing.T) {
	var sum Result
	sizes := make(map[int]bool)
	for seed := range uint64(60) {
		r := Run(seed, nil)
		if r.Violation != "" {
			t.Fatalf("seed %d: %s", seed, r.Violation)
		}
		sizes[r.Nodes] = true
		sum.Transactions += r.Transactions
		sum.Committed += r.Committed
		sum.Aborted += r.Aborted
		sum.Unknown += r.Unknown
		sum.Recovered += r.Recovered
		sum.Forgotten += r.Forgotten
		sum.Changes += r.Changes
		sum.Faults += r.Faults
		sum.Failovers += r.Failovers
		sum.Closed += r.Closed
		sum.Deadlocks += r.Deadlocks
		sum.Evictions += r.Evictions
		sum.Salvaged.Add(r.Salvaged)
	}
	t.Logf("%+v", sum)
	if len(sizes) != 3 || min(sum.Committed, sum.Aborted, sum.Unknown, sum.Recovered, sum.Forgotten, sum.Faults) < 500 || min(sum.Changes, sum.Failovers, sum.Closed, sum.Deadlocks, sum.Evictions) < 20 {
		t.Errorf("too tame: cluster sizes %v, %+v", sizes, sum)
	}
	if s := sum.Salvaged; min(s.Commits, s.Rollbacks, s.CannotTell, s.Repeated) < 500 || min(s.ByDatabase, s.ByNotice, s.Contradictions) < 10 || s.Strays == 0 {
		t.Errorf("salvage has proved too little: %+v", s)
	}
}
