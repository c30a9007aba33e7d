package faults

import (
	"maps"
	"path/filepath"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

func TestOnlyFaultsThatHappenAreCounted(t *testing.T) {
	dir := t.TempDir()
	log, err := history.Create(filepath.Join(dir, "history"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	r, err := rig.Start(t.Context(), rig.Options{Binary: pcnodetest.Binary(t), Dir: dir, Nodes: 1, History: log, Say: t.Logf})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	rig.Kill(&r.Apps[0].Program, &r.Apps[1].Program)

	// A lone node never has a peer's promise, and the dead cannot be frozen.
	got := Inject(t.Context(), r, Schedule{
		{{Kind: CrashAcceptor, CrashPoint: crashpoint.AfterPhase1a, Count: 1}},
		{{Kind: FreezeApp, App: 0}},
		{{Kind: KillApp, App: 1}},
		{{Kind: KillApp, App: 2, Hold: time.Millisecond}},
	}, t.Logf)
	if want := map[string]int{"kill-app": 1}; !maps.Equal(got, want) {
		t.Errorf("counted %v, want %v", got, want)
	}
	if !r.Nodes[0].Running() || !r.Apps[2].Running() || len(r.Violations()) > 0 {
		t.Errorf("a victim is still down, or there are violations: %v", r.Violations())
	}
}
