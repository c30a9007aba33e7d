package e2e

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestStores(t *testing.T) {
	sideBySide(t, map[string]func(*testing.T){
		"unfit":              unfitStoresNeverVote,
		"an old copy":        anOldCopyNeverVotes,
		"killed at start-up": killedWhileStarting,
		"a full disk":        aFullDisk,
	})
}

// backUp stops a node, and returns a copy of its store.
func (s site) backUp(i int) string {
	must(s.t, s.Node(i).Stop(pcnodetest.Timeout))
	dir := s.t.TempDir()
	must(s.t, os.CopyFS(dir, os.DirFS(s.storeOf(i))))
	return dir
}

// restore gives the first node a copy of a store.
func (s site) restore(dir string) {
	must(s.t, os.RemoveAll(s.storeOf(0)))
	must(s.t, os.CopyFS(s.storeOf(0), os.DirFS(dir)))
}

func (s site) wipeAll() {
	for i := range s.Len() {
		s.Node(i).Kill()
		must(s.t, os.RemoveAll(s.storeOf(i)))
	}
}

// firstVotes offers the first node a vote, in whichever cluster it takes to be its own.
func (s site) firstVotes() (connected, voted bool) {
	l, err := s.dialAs(0, agent.NewIncarnation())
	if err != nil {
		return false, false
	}
	abort := []wire.Vote{{Instance: wire.RosterInstance, Value: wire.ValueAborted}}
	_, voted = among[wire.Phase2b](l.exchange(s.ctx(), wire.Phase2a{Tx: l.id(1, never), Epoch: l.Membership.Epoch, Votes: abort}))
	return true, voted
}

func (s site) startAfresh() {
	must(s.t, os.Truncate(s.LogPath(0), 0))
	must(s.t, s.Restart(0))
}

// refuses offers the first node votes for as long as it runs, and checks its last words.
func (s site) refuses(why string) {
	s.t.Helper()
	pcnodetest.Eventually(s.t, "the node gives up, since "+why, func() bool {
		if _, voted := s.firstVotes(); voted {
			s.t.Fatalf("it voted, although %s", why)
		}
		return s.Node(0).Exited()
	})
	if lines := s.linesOf(0, "`pcnode member replace n1`"); s.Node(0).Wait() == nil || len(lines) != 1 || !strings.Contains(lines[0], why) {
		s.t.Errorf("it exited with %v, and its log does not say once that %s: %q", s.Node(0).Wait(), why, s.linesOf(0, "ERROR"))
	}
}

func rewrite(t *testing.T, pattern string, change func([]byte)) {
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) == 0 {
		t.Fatalf("no file matches %s: %v", pattern, err)
	}
	data, err := os.ReadFile(paths[0])
	must(t, err)
	change(data)
	must(t, os.WriteFile(paths[0], data, 0o600))
}

func unfitStoresNeverVote(t *testing.T) {
	s := newSite(t, 3, time.Hour)

	// The cluster loses every store while a commit is in doubt, and forms again.
	teller, id := s.teller(s.ClientConfig(), shortTimeout, bank.AfterDecision)
	predecessors := s.backUp(0)
	s.wipeAll()
	teller.Kill()
	s.revive()
	s.moves(s.client(s.ClientConfig()))

	seconds := s.backUp(1)
	s.revive()
	own, dir := s.backUp(0), s.storeOf(0)
	for why, spoil := range map[string]func(){
		"it is new or was wiped":  func() { must(t, os.RemoveAll(dir)) },
		"it is another node's":    func() { s.restore(seconds) },
		"it is another cluster's": func() { s.restore(predecessors) },
		"MANIFEST":                func() { must(t, os.Remove(filepath.Join(dir, "MANIFEST"))) },
		".sst":                    func() { rewrite(t, filepath.Join(dir, "*.sst"), func(table []byte) { table[20] ^= 1 }) },
		"Run a newer pcnode": func() {
			rewrite(t, filepath.Join(dir, "ACKNOWLEDGED"), func(counter []byte) {
				end := len(counter) - crc32.Size
				counter[0]++
				binary.BigEndian.PutUint32(counter[end:], crc32.Checksum(counter[:end], crc32.MakeTable(crc32.Castagnoli)))
			})
		},
	} {
		s.restore(own)
		spoil()
		s.startAfresh()
		s.refuses(why)
	}
	s.restore(own)
	s.revive()
	if _, voted := s.firstVotes(); !voted {
		t.Error("with its own store back, the node does not vote")
	}

	pcnodetest.Eventually(t, "the predecessor's branches are logged", func() bool { return len(s.linesOf(2, "another cluster, which this one leaves alone")) == 2 })
	xids, err := s.ledgers.Prepared(s.ctx())
	if must(t, err); len(xids) != 2 || len(s.linesOf(2, id)) != 2 {
		t.Errorf("%v are prepared, and logged as %q, want both branches of %s", xids, s.linesOf(2, id), id)
	}
	if found := s.Status(s.ctx()).Resources; len(found) != 2 || found[0].ForeignBranches != 1 || found[1].ForeignBranches != 1 {
		t.Errorf("the status has %+v, want a foreign branch in each", found)
	}
}

func anOldCopyNeverVotes(t *testing.T) {
	s := newSite(t, 3, time.Hour)
	old := s.backUp(0)
	s.revive()
	s.Node(2).Kill()
	s.moves(s.client(s.ClientConfig()))
	// To be ready again, it must have told the second node how far it has got.
	must(t, s.Restart(0))
	pcnodetest.Eventually(t, "it votes", func() bool { _, voted := s.firstVotes(); return voted })
	s.Node(0).Kill()

	s.Node(1).Freeze()
	s.restore(old)
	s.startAfresh()
	pcnodetest.Eventually(t, "it answers", func() bool {
		connected, voted := s.firstVotes()
		if voted {
			t.Fatal("it voted before any peer had compared its store")
		}
		return connected
	})
	s.Node(1).Thaw()
	s.refuses("it is an old copy")

	s.Node(1).Kill()
	s.startAfresh()
	s.refuses("it is an old copy")
}

func killedWhileStarting(t *testing.T) {
	seed := uint64(time.Now().UnixNano())
	t.Log("seed", seed)
	s := newSite(t, 3, time.Hour)
	s.wipeAll()
	began := time.Now()
	s.revive()
	span := min(time.Since(began), time.Second)
	for round := range uint64(3) {
		s.wipeAll()
		var killers sync.WaitGroup
		for i := range s.Len() {
			random := rand.New(rand.NewPCG(seed+round, uint64(i)))
			killers.Go(func() {
				for range 4 {
					if err := s.Restart(i); err != nil {
						t.Error(err)
						return
					}
					if time.Sleep(time.Duration(random.Float64() * float64(span))); s.Node(i).Exited() {
						t.Errorf("node %d gave up: %v", i, s.Node(i).Wait())
					}
				}
				s.Node(i).Kill()
			})
		}
		killers.Wait()
		s.revive()
		s.moves(s.client(s.ClientConfig()))
	}
	s.reconciles()
}

func aFullDisk(t *testing.T) {
	const named = "its disk is nearly full"
	s := newSite(t, 3, time.Hour)
	fill := func(i int) {
		s.pretend(node.Pretence{FreeBytes: badgerdb.Reserve}, i)
		pcnodetest.Eventually(t, "the node refuses", func() bool { return s.statusOf(i).Refusing == wire.RefusedDisk })
	}
	refused := func(err error) bool {
		if err != nil && (!errors.Is(err, client.ErrAborted) || !strings.Contains(err.Error(), named)) {
			t.Fatalf("a transaction ended with: %v", err)
		}
		return err != nil
	}

	// A client starts as soon as it has a majority, and the full node can be part of that.
	fill(0)
	path, proxies := s.proxied()
	proxies[2].Cut()
	c := s.client(path)
	pcnodetest.Eventually(t, "Begin waits for the node that would make a willing majority", func() bool {
		ctx, cancel := context.WithTimeout(s.ctx(), 50*time.Millisecond)
		defer cancel()
		tx, err := c.Begin(ctx)
		if err == nil {
			must(t, tx.Rollback())
		}
		return errors.Is(err, context.DeadlineExceeded) && strings.Contains(err.Error(), named)
	})
	proxies[2].Heal()
	pcnodetest.Eventually(t, "the other two commit", func() bool { _, err := s.move(c); return !refused(err) })
	s.moves(c) // once the client has both of them, nothing is refused

	teller, _ := s.teller(s.ClientConfig(), never, bank.AfterDecision)
	begun := make([]*client.Tx, 10)
	for i := range begun {
		tx, err := c.Begin(s.ctx(), client.Timeout(never))
		must(t, err)
		must(t, s.ledgers.Move(s.ctx(), tx, fmt.Sprint(account, " begun ", i), 1))
		begun[i] = tx
	}
	fill(1)
	fill(2)
	// A transaction whose branch the sweeps happen to list before it votes is open, and commits.
	committed := slices.DeleteFunc(begun, func(tx *client.Tx) bool { return refused(tx.Commit(s.ctx())) })
	if s.moved += int64(len(committed)); len(committed) == len(begun) {
		t.Error("no transaction that had begun was refused")
	}
	pcnodetest.Eventually(t, "a new one is refused before it begins", func() bool {
		id, err := s.move(c, client.Timeout(never))
		return refused(err) && id == "" && errors.Is(err, client.ErrUnavailable)
	})
	teller.Kill()
	s.moved++
	s.reconciles()
	if lines := s.linesOf(0, "the disk is nearly full"); len(lines) != 1 {
		t.Errorf("the log has %q", lines)
	}

	s.pretend(node.Pretence{}, 0, 1, 2)
	pcnodetest.Eventually(t, "commits go on", func() bool { _, err := s.move(c); return err == nil })
	s.reconciles()
}
