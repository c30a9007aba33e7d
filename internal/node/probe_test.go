package node

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func TestAskersShareAProbe(t *testing.T) {
	var p probe
	now := time.Now()
	expect := func(after time.Duration, done bool, fault string, starts bool) {
		t.Helper()
		now = now.Add(after)
		if got, start := p.poll(now); got.Done != done || got.Fault.What != fault || start != starts {
			t.Fatalf("got %+v, and start is %v", got, start)
		}
	}
	expect(0, false, "", true)
	expect(time.Second, false, "", false)
	p.end(now, errors.New("broken"))
	expect(nodeinfo.ProbePause, true, "broken", false)
	expect(time.Millisecond, true, "broken", true)

	// One that hangs has failed, and no other joins it.
	expect(time.Hour, true, errProbeTimeout.Error(), false)
	p.end(now, nil)
	expect(0, true, "", false)

	// An old result says nothing of the present.
	expect(time.Hour, false, "", true)
}

func TestTheDiskIsProbedWithAWrite(t *testing.T) {
	dir := t.TempDir()
	var sound, broken probe
	pcnodetest.Eventually(t, "a probe passes", func() bool { return probeDisk(&sound, dir).Passed() })
	pcnodetest.Eventually(t, "a probe fails", func() bool { return probeDisk(&broken, filepath.Join(dir, "gone")).Failed() })
}
