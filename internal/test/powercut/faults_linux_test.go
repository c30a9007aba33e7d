package powercut

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// Two of three disks fill with outcomes. The nodes lose power and restart on them, and then
// forget the outcomes.
func TestLongFullDisksEmptyThemselves(t *testing.T) {
	testenv.RequireLong(t)
	const small = badgerdb.Reserve + 48<<20
	r := newRig(t, func() string { return pcnodetest.Binary(t) }, small, small, roomy)
	must(t, r.start())
	load := r.books.startLoad()
	r.awaitRefusing(true, 0, 1)
	load.stop()
	r.books.auditMoney()

	// Something else takes so much more that a node can go on only with a store under 4 MiB.
	for i := range 2 {
		r.disks[i].leave(badgerdb.Reserve+8<<20, r.store(i))
	}
	r.cut()
	r.restorePower()
	r.cutWhileReclaiming(0)
	must(t, r.start())
	must(t, r.books.auditOutcomes())
	r.awaitRefusing(true, 0, 1)
	r.configure(func(_ int, f *config.File) { f.Retention = 2 * time.Second })
	for i := range r.Len() {
		must(t, r.Node(i).Stop(pcnodetest.Timeout))
	}
	must(t, r.start())
	r.awaitRefusing(false, 0, 1)

	// These commits write 10 MiB, so the disks fill and empty again, with no restart.
	load = r.books.startLoad()
	for goal := int64(500); goal <= 2000; goal += 500 {
		pcnodetest.Eventually(t, "commits go on", func() bool { return load.commits.Load() >= goal })
	}
	load.stop()
	r.books.auditMoney()
	r.awaitRefusing(false, 0, 1)
}

// cutWhileReclaiming starts the nodes, and cuts the power when one has begun to compact its store
// for want of space. It has then filled its first log with padding, since it has no other work.
func (r *rig) cutWhileReclaiming(node int) {
	w := newWatch(r.t, r.store(node))
	defer w.close()
	for i := range r.Len() {
		must(r.t, r.Restart(i))
	}
	logs := 0
	w.await("the idle node compacts", func(c change) bool {
		if c.created && filepath.Ext(c.name) == ".mem" {
			logs++
		}
		return logs > 1 && c.created && c.name == "000000.vlog" // its restore point
	})
	r.cut()
	r.restorePower()
}

// awaitRefusing waits until the nodes are up, and all refuse transactions for lack of space or all take them.
func (r *rig) awaitRefusing(want bool, nodes ...int) {
	r.t.Helper()
	pcnodetest.Eventually(r.t, fmt.Sprint("refusing is ", want), func() bool {
		time.Sleep(100 * time.Millisecond) // leaves the processors to the nodes
		report := r.Status(r.t.Context())
		return !slices.ContainsFunc(nodes, func(i int) bool {
			n := report.Nodes[i]
			return !n.Up || (n.Refusing != "") != want
		})
	})
}

// leave fills the disk, so that size is all there is for the files in dir and the free space.
func (d *disk) leave(size int64, dir string) {
	var fs unix.Statfs_t
	must(d.t, unix.Statfs(d.dir, &fs))
	excess := int64(fs.Bavail)*blockSize - size
	files, err := filepath.Glob(filepath.Join(dir, "*"))
	must(d.t, err)
	for _, path := range files {
		if file := new(unix.Stat_t); unix.Stat(path, file) == nil { // it may just have been removed
			excess += file.Blocks * 512
		}
	}
	must(d.t, os.WriteFile(filepath.Join(d.dir, "filler"), make([]byte, excess), 0o600))
	d.sync()
}

func TestAFailingDiskIsNotCalledDamage(t *testing.T) {
	t.Parallel()
	r := newRig(t, func() string { return pcnodetest.Binary(t) }, roomy)
	must(t, r.start())
	c := r.books.connect()
	must(t, r.books.move(pcnodetest.Context(t), c, 0, false))
	c.Close()

	r.Node(0).Kill()
	must(t, r.disks[0].cut())
	must(t, r.Restart(0))
	if err := r.Node(0).Wait(); err == nil || r.logged(0, "input/output error") == 0 || r.logged(0, "damaged")+r.logged(0, "away") > 0 {
		t.Errorf("the node exited with %v, and should name the I/O error and nothing else", err)
	}
	r.restorePower()
	must(t, r.start())
	must(t, r.books.auditOutcomes())
	r.books.auditMoney()
}
