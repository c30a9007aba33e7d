package e2e

import (
	"errors"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	shortRetention = 200 * time.Millisecond
	// shortTimeout is waited out, yet must see a transfer through on a busy machine.
	shortTimeout = 4 * time.Second
	// forgettingLag is several times what nodes take to agree on a global watermark.
	forgettingLag = 2 * time.Second
)

func TestForgetting(t *testing.T) {
	sideBySide(t, map[string]func(*testing.T){
		"a frozen initiator":      frozenPastTheRetention,
		"a database that is down": downPastTheRetention,
		"a node that is down":     aNodeDelaysForgetting,
		"wrong clocks":            clocksWrongByADay,
	})
}

func (s site) parse(id string) wire.TxID {
	tx, err := wire.ParseTxID(id)
	must(s.t, err)
	return tx
}

// watermarkPasses reports whether every node's global watermark is later than ms.
func (s site) watermarkPasses(ms int64) bool {
	for i := range s.Len() {
		if s.statusOf(i).FloorMs <= ms {
			return false
		}
	}
	return true
}

func (s site) hasForgotten(i int, tx wire.TxID) bool {
	answers := s.lineTo(i).exchange(s.ctx(), wire.Query{Tx: tx})
	_, forgotten := among[wire.Forgotten](answers)
	if _, reported := among[wire.Report](answers); reported == forgotten {
		s.t.Fatalf("node %d answered a query with %v", i, answers)
	}
	return forgotten
}

func (s site) awaitForgotten(tx wire.TxID) {
	for i := range s.Len() {
		pcnodetest.Eventually(s.t, "it is forgotten", func() bool { return s.hasForgotten(i, tx) })
	}
}

// The initiator's votes reach one node before it freezes, and the others only when
// they have forgotten the abort, which they chose without that node.
func frozenPastTheRetention(t *testing.T) {
	s := newSite(t, 3, shortRetention)
	teller, id, heal := s.voteAtFirstNodeOnly(shortTimeout)
	teller.Freeze()
	s.Node(0).Freeze()
	s.reconciles()
	s.Node(0).Thaw()
	s.awaitForgotten(s.parse(id))

	heal()
	teller.Thaw()
	end, err := teller.Next(s.ctx())
	if must(t, err); end.Outcome != "unknown" {
		t.Errorf("the application was told %+v", end)
	}
	t.Log(end.Error)
	for i := range s.Len() {
		l, err := s.dialAs(i, s.parse(id).Initiator)
		must(t, err)
		answers := l.exchange(s.ctx(), wire.Phase2a{Tx: s.parse(id), Epoch: 1, Votes: nullVotes("a", 2)})
		if refused, _ := among[wire.Refused](answers); refused.Reason != wire.RefusedSealed {
			t.Errorf("node %d answered its late votes with %v", i, answers)
		}
	}
	s.reconciles()
}

func downPastTheRetention(t *testing.T) {
	s := newSite(t, 3, shortRetention)
	teller, id := s.teller(s.ClientConfig(), shortTimeout, bank.AfterDecision)
	tx := s.parse(id)
	s.KV("b").Process().Kill()
	teller.Kill()
	s.moved++
	pcnodetest.Eventually(t, "the global watermark passes the commit", func() bool { return s.watermarkPasses(tx.DeadlineMs() + 500) })
	for i := range s.Len() {
		must(t, s.Restart(i))
	}
	for i := range s.Len() {
		pcnodetest.Eventually(t, "the node is ready", func() bool { return s.ready(i) })
		if s.hasForgotten(i, tx) {
			t.Errorf("node %d has forgotten a commit that is not finished", i)
		}
	}
	s.revive()
	s.reconciles()
	s.awaitForgotten(tx)
}

func aNodeDelaysForgetting(t *testing.T) {
	s := newSite(t, 3, shortRetention)
	c := s.client(s.ClientConfig())
	s.Node(2).Kill()
	id, err := s.move(c, client.Timeout(shortTimeout))
	must(t, err)
	tx := s.parse(id)
	s.movesUntil(c, "it is long past the retention", func() bool { return time.Since(time.UnixMilli(tx.DeadlineMs())) > forgettingLag })
	if s.hasForgotten(0, tx) || s.hasForgotten(1, tx) {
		t.Error("the nodes forgot while one was down")
	}
	s.revive()
	s.awaitForgotten(tx)
	s.reconciles()
}

func clocksWrongByADay(t *testing.T) {
	const day = 24 * time.Hour
	s := newSite(t, 3, shortRetention)
	c := s.client(s.ClientConfig())
	lasts := func(d time.Duration) func() bool {
		began := time.Now()
		return func() bool { return time.Since(began) > d }
	}

	// A transaction that is open all the while still commits.
	teller, _ := s.teller(s.ClientConfig(), never, bank.BeforeVotes)
	for _, wrong := range []struct {
		by    time.Duration
		nodes []int
	}{{day, []int{0}}, {-day, []int{0}}, {-day, []int{0, 1, 2}}} {
		s.pretend(node.Pretence{ClockAhead: wrong.by}, wrong.nodes...)
		s.movesUntil(c, "the clock is wrong", func() bool {
			l := s.lineTo(0)
			defer l.Close()
			return time.Since(time.UnixMilli(l.WallMs)).Abs() > time.Second
		})
		s.movesUntil(c, "it stays wrong", lasts(forgettingLag/2))
		if s.watermarkPasses(time.Now().UnixMilli()) {
			t.Fatalf("with %+v the global watermark is in the future", wrong)
		}
		s.pretend(node.Pretence{}, wrong.nodes...)
	}
	corrected := time.Now().UnixMilli()
	s.movesUntil(c, "forgetting goes on", func() bool { return s.watermarkPasses(corrected) })
	s.told(teller, "committed")
	s.moved++

	// When every clock jumps ahead, so does every deadline. What is open may abort.
	teller, _ = s.teller(s.ClientConfig(), never, bank.AfterDecision)
	s.moved++
	s.pretend(node.Pretence{ClockAhead: day}, 0, 1, 2)
	pcnodetest.Eventually(t, "the global watermark is a day ahead", func() bool {
		if _, err := s.move(c); err != nil && !errors.Is(err, client.ErrAborted) {
			t.Fatal(err)
		}
		return s.watermarkPasses(time.Now().Add(day - time.Minute).UnixMilli())
	})
	s.moves(c)
	s.pretend(node.Pretence{}, 0, 1, 2)
	s.movesUntil(c, "the clocks have been right for a while", lasts(forgettingLag/2))
	s.reconciles()
	s.told(teller, "committed")

	// Recovery and new applications do not wait for the clocks to reach the global watermark.
	teller, _ = s.teller(s.ClientConfig(), never, bank.AfterDecision)
	teller.Kill()
	s.moved++
	s.reconciles()
}
