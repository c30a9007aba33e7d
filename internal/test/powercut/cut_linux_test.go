package powercut

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const (
	// roomy is a disk that 100 cuts do not fill. Its image is sparse.
	roomy = 2 << 30
	// maxMisses bounds the cuts in a row that come too late for their moment.
	maxMisses = 10
)

// A trial cuts a rig's power at chosen moments. Each of its cuts takes a fraction from 0 to 1,
// which says how late in the moment to cut, and reports whether it hit the moment.
type trial struct {
	*rig
	random *rand.Rand
}

func newTrial(t *testing.T, binary func() string) trial {
	seed := uint64(time.Now().UnixNano())
	t.Log("seed", seed)
	return trial{newRig(t, binary, roomy, roomy, roomy), rand.New(rand.NewPCG(seed, 0))}
}

func TestPowerCuts(t *testing.T) {
	t.Parallel()
	cutPower(t, 1)
}

func TestLongPowerCuts(t *testing.T) {
	testenv.RequireLong(t)
	cutPower(t, 25)
}

// cutPower hits four moments in each round. The first is the start of new stores, or of stores
// that are recovering from the cut before.
func cutPower(t *testing.T, rounds int) {
	tr := newTrial(t, func() string { return pcnodetest.Binary(t) })
	hits, cuts := make(map[string]int), 0
	hit := func(moment string, cut func(late float64) bool) {
		late := tr.random.Float64()
		for range maxMisses {
			cuts++
			if cut(late) {
				hits[moment]++
				return
			}
			late /= 4
		}
		t.Fatalf("%d cuts in a row were not %s", maxMisses, moment)
	}
	for range rounds {
		hit("during a start", tr.cutDuringStart)
		hit("under load", tr.cutUnderLoad)
		hit("during a start", tr.cutDuringStart)
		hit("during a rollover", tr.cutDuringRollover)
	}
	// No cut may have undone what an earlier audit saw, so the last one asks about everything.
	tr.books.audited = 0
	must(t, tr.recover())
	t.Logf("%d cuts over %d transfers, of which these hit their moment: %v", cuts, len(tr.books.transfers), hits)
}

// recover starts the nodes with no help, and audits all that was reported before.
func (tr trial) recover() error {
	if err := tr.start(); err != nil {
		return fmt.Errorf("the nodes do not start again: %w", err)
	}
	if err := tr.books.auditOutcomes(); err != nil {
		return err
	}
	tr.books.auditMoney()
	return nil
}

// cutUnderLoad hits if outcomes have been reported, and others were being decided.
func (tr trial) cutUnderLoad(late float64) bool {
	must(tr.t, tr.recover())
	load := tr.books.startLoad()
	pcnodetest.Eventually(tr.t, "transfers commit", func() bool { return load.commits.Load() >= 2*callers+int64(late*100) })
	tr.cut()
	load.stop()
	tr.restorePower()
	return tr.books.inDoubt() > 0
}

// cutDuringRollover hits if a node has created its next log, and has not yet removed the full one.
func (tr trial) cutDuringRollover(late float64) bool {
	must(tr.t, tr.recover())
	// The application's votes may go to only two of the nodes, so all three are watched.
	w := newWatch(tr.t, tr.store(0), tr.store(1), tr.store(2))
	defer w.close()
	load := tr.books.startLoad()
	next := w.await("a log is created", func(c change) bool { return c.created && filepath.Ext(c.name) == ".mem" })
	time.Sleep(time.Duration(late * late * float64(50*time.Millisecond)))
	tr.cut()
	load.stop()
	var number int
	_, err := fmt.Sscanf(next.name, "%d.mem", &number)
	must(tr.t, err)
	finished := slices.Contains(w.all(), change{dir: next.dir, name: fmt.Sprintf("%05d.mem", number-1)})
	tr.restorePower()
	return !finished
}

// cutDuringStart hits if a node has begun to change its files, and has not yet said that it
// has started.
func (tr trial) cutDuringStart(late float64) bool {
	const started = `"msg":"started"`
	node := tr.random.IntN(tr.Len())
	dir := tr.store(node)
	if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		dir = filepath.Dir(dir)
	}
	w := newWatch(tr.t, dir)
	defer w.close()
	before := tr.logged(node, started)
	for i := range tr.Len() {
		must(tr.t, tr.Restart((node+1+i)%tr.Len())) // the watched node comes last
	}
	w.await("the node changes its files", func(change) bool { return true })
	time.Sleep(time.Duration(late * float64(30*time.Millisecond)))
	tr.cut()
	tr.restorePower()
	return tr.logged(node, started) == before
}

// A build that does not sync must lose outcomes, or the cuts prove nothing.
func TestPlantedLackOfSyncsIsCaught(t *testing.T) {
	testenv.RequireLong(t)
	tr := newTrial(t, func() string { return buildWithoutSyncs(t) })
	// Without this the nodes would also forget who they are, which is too easy to notice.
	must(t, tr.start())
	for _, d := range tr.disks {
		d.sync()
	}
	tr.cutUnderLoad(1)
	err := tr.recover()
	if !errors.Is(err, errOutcomeChanged) {
		t.Fatalf("got %v, want an outcome that has changed", err)
	}
	first, _, _ := strings.Cut(err.Error(), "\n")
	t.Log(first)
}

// buildWithoutSyncs compiles the bug in through an overlay, so the product has no switch for it.
func buildWithoutSyncs(t *testing.T) string {
	const right, wrong = "WithSyncWrites(true)", "WithSyncWrites(false)"
	path, err := filepath.Abs("../../base/badgerdb/badgerdb.go")
	must(t, err)
	source, err := os.ReadFile(path)
	if n := strings.Count(string(source), right); err != nil || n != 1 {
		t.Fatalf("%s has %q %d times, want once (%v)", path, right, n, err)
	}
	dir := t.TempDir()
	planted, overlay, binary := filepath.Join(dir, "planted.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "pcnode")
	replace, err := json.Marshal(map[string]any{"Replace": map[string]string{path: planted}})
	must(t, err)
	must(t, os.WriteFile(overlay, replace, 0o600))
	must(t, os.WriteFile(planted, []byte(strings.Replace(string(source), right, wrong, 1)), 0o600))
	build := exec.Command("go", "build", "-buildvcs=false", "-overlay", overlay, "-ldflags=-s -w", "-o", binary, "../../../cmd/pcnode")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("the bug does not compile: %v\n%s", err, out)
	}
	return binary
}
