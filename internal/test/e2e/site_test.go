package e2e

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A site is a rig over two built-in resources. It shares nothing with other tests.
type site struct {
	*rig
	pretendDir string
}

func newSite(t testing.TB, nodes int, retention time.Duration, more ...config.Resource) site {
	t.Helper()
	dir := t.TempDir()
	s := site{pretendDir: dir, rig: newRigWith(t, localcluster.Options{
		Nodes: nodes, KV: []string{"a", "b"}, ServeArgs: []string{"--pretend", dir},
		Env: []string{config.Variable("retention") + "=" + retention.String()},
	})}
	s.addResources(more...)
	return s
}

// addResources returns once the nodes are ready.
func (s site) addResources(more ...config.Resource) {
	for i := 0; i < s.Len() && len(more) > 0; i++ {
		must(s.t, localcluster.Edit(s.NodeConfig(i), func(f *config.File) { f.Resources = append(f.Resources, more...) }))
		must(s.t, s.Restart(i))
	}
	s.revive()
}

// sideBySideSlots bounds the load on the machine. A subtest mostly waits, but meanwhile it
// keeps three nodes and up to two servers running.
var sideBySideSlots = make(chan struct{}, 4)

// sideBySide runs subtests that mostly wait, several at once, however few the processors.
func sideBySide(t *testing.T, tests map[string]func(*testing.T)) {
	t.Parallel()
	var running sync.WaitGroup
	for name, test := range tests {
		running.Go(func() {
			sideBySideSlots <- struct{}{}
			defer func() { <-sideBySideSlots }()
			t.Run(name, test)
		})
	}
	running.Wait()
}

func (s site) pretend(p node.Pretence, nodes ...int) {
	text, err := json.Marshal(p)
	must(s.t, err)
	for _, i := range nodes {
		must(s.t, os.WriteFile(filepath.Join(s.pretendDir, s.Entry(i).Name), text, 0o600))
	}
}

// move commits a transfer that waits for no teller's locks.
func (s site) move(c *client.Client, opts ...client.TxOption) (id string, err error) {
	err = c.Run(s.ctx(), func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		return s.ledgers.Move(ctx, tx, account+" elsewhere", 1)
	}, opts...)
	if err == nil {
		s.moved++
	}
	return id, err
}

// movesUntil commits at least once, and until the condition holds.
func (s site) movesUntil(c *client.Client, what string, holds func() bool) {
	s.t.Helper()
	pcnodetest.Eventually(s.t, what, func() bool {
		s.t.Helper()
		_, err := s.move(c)
		must(s.t, err)
		time.Sleep(50 * time.Millisecond) // leaves the processors to the other tests
		return holds()
	})
}

func (s site) moves(c *client.Client) {
	s.t.Helper()
	s.movesUntil(c, "a commit", func() bool { return true })
}

// drained waits until nothing is prepared, and returns the balances.
func (s site) drained() []int64 {
	s.t.Helper()
	pcnodetest.Eventually(s.t, "nothing is prepared", func() bool {
		xids, err := s.ledgers.Prepared(s.t.Context())
		return err == nil && len(xids) == 0
	})
	return s.balances()
}

func (s site) reconciles() {
	s.t.Helper()
	if got := s.drained(); !slices.Equal(got, []int64{-s.moved, s.moved}) {
		s.t.Fatalf("the balances are %v, want %d moved", got, s.moved)
	}
}

func (r *rig) storeOf(i int) string {
	return filepath.Join(filepath.Dir(r.NodeConfig(i)), r.Entry(i).Name)
}

// linesOf returns the lines of a node's log that hold the text.
func (r *rig) linesOf(i int, text string) []string {
	log, err := os.ReadFile(r.LogPath(i))
	must(r.t, err)
	return slices.DeleteFunc(strings.Split(string(log), "\n"), func(line string) bool { return !strings.Contains(line, text) })
}

// A line is an application's connection to one node, with no SDK in between.
type line struct {
	*transport.Conn[wire.Message]
	wire.Welcome
	self wire.Incarnation
}

func (r *rig) dialAs(i int, self wire.Incarnation) (line, error) {
	f, err := config.Load(r.ClientConfig())
	if err != nil {
		return line{}, err
	}
	return r.dialWith(f, i, self)
}

func (r *rig) lineTo(i int) line {
	r.t.Helper()
	l, err := r.dialAs(i, agent.NewIncarnation())
	must(r.t, err)
	return l
}

// id returns the id of a transaction of the line's own that starts now.
func (l line) id(counter uint64, timeout time.Duration) wire.TxID {
	return wire.TxID{
		Cluster: l.Membership.Cluster, Epoch: l.Membership.Epoch, Caller: wire.CallerSDK, Initiator: l.self,
		Counter: counter, StartMs: time.Now().UnixMilli(), TimeoutMs: uint32(timeout.Milliseconds()),
	}
}

// nullVotes returns the votes that commit so many branches in a null resource.
func nullVotes(name string, branches int) []wire.Vote {
	votes := []wire.Vote{{Instance: wire.RosterInstance, Value: wire.ValuePrepared}}
	for b := range wire.Instance(branches) {
		votes[0].Roster = append(votes[0].Roster, wire.Member{Branch: b + 1, Resource: name, Store: resource.NullDatabase})
		votes = append(votes, wire.Vote{Instance: b + 1, Value: wire.ValuePrepared})
	}
	return votes
}

// exchange sends m, and returns all that the node says until it has dealt with it, or
// has hung up. It closes the line.
func (l line) exchange(ctx context.Context, m wire.Message) (answers []wire.Message) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	l.Queue(m)
	l.Send(wire.StatusRequest{})
	_ = l.Pump(ctx, func(batch []wire.Message) { // the answers tell how far it got
		answers = append(answers, batch...)
		if _, ok := among[wire.Status](batch); ok {
			hangUp()
		}
	})
	return answers
}

func among[M wire.Message](messages []wire.Message) (m M, found bool) {
	for _, candidate := range messages {
		if m, found = candidate.(M); found {
			break
		}
	}
	return m, found
}

func (r *rig) statusOf(i int) wire.Status {
	r.t.Helper()
	status, ok := among[wire.Status](r.lineTo(i).exchange(r.ctx(), wire.Heartbeat{}))
	if !ok {
		r.t.Fatalf("node %d gave no status", i)
	}
	return status
}
