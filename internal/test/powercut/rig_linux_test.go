package powercut

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A rig is a cluster whose nodes each have a disk of their own. The resources, which keep
// the money, are elsewhere and never lose power.
type rig struct {
	*localcluster.Cluster
	t     *testing.T
	disks []*disk
	books *books
}

// newRig starts nothing. It has a node for each size of disk, and asks for the path of pcnode
// only if the test is not skipped.
func newRig(t *testing.T, binary func() string, sizes ...int64) *rig {
	t.Helper()
	r := &rig{t: t}
	for _, size := range sizes {
		r.disks = append(r.disks, newDisk(t, size))
	}
	// A branch in each of these makes a record of 5 KiB, so that logs and disks soon fill.
	var ballast []config.Resource
	for i := range wire.MaxBranches - 2 {
		ballast = append(ballast, config.Resource{Name: fmt.Sprintf("r%0*d", limit.Name-1, i), Value: resource.NullURL})
	}
	r.Cluster = pcnodetest.NewCluster(t, localcluster.Options{Binary: binary(), Nodes: len(sizes), KV: []string{"a", "b"}, Resources: ballast})
	r.configure(func(i int, f *config.File) { f.DataDir = r.store(i) })
	r.books = newBooks(t, r.ClientConfig())
	return r
}

func (r *rig) store(i int) string { return filepath.Join(r.disks[i].dir, "store") }

func (r *rig) configure(change func(node int, f *config.File)) {
	for i := range r.Len() {
		must(r.t, localcluster.Edit(r.NodeConfig(i), func(f *config.File) { change(i, f) }))
	}
}

// start waits until every node takes votes.
func (r *rig) start() error { return r.Start(pcnodetest.Context(r.t)) }

// logged counts the times that a node has logged the text.
func (r *rig) logged(i int, text string) int {
	log, err := os.ReadFile(r.LogPath(i))
	if !errors.Is(err, os.ErrNotExist) {
		must(r.t, err)
	}
	return strings.Count(string(log), text)
}

// cut cuts the power to every node, and returns once they are gone. A real cut stops the
// processor together with the disk, so the nodes are first sent SIGKILL: otherwise they would
// live to see I/O errors. That syncs nothing, and their syncs in flight still meet the cut.
func (r *rig) cut() {
	for i := range r.Len() {
		if r.Node(i).Exited() {
			r.t.Errorf("node %d had stopped by itself: %v", i, r.Node(i).Wait())
		}
		r.Node(i).Signal(syscall.SIGKILL)
	}
	errs := make([]error, len(r.disks))
	var cutting sync.WaitGroup
	for i, d := range r.disks {
		cutting.Go(func() { errs[i] = d.cut() })
	}
	cutting.Wait()
	must(r.t, errors.Join(errs...))
	for i := range r.Len() {
		<-r.Node(i).Done()
	}
}

// restorePower mounts the disks again, and starts no node.
func (r *rig) restorePower() {
	for _, d := range r.disks {
		d.remount()
	}
}
