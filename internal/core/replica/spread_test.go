package replica

import (
	"reflect"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A trio is three replicas with a live application. A message takes one round.
type trio struct {
	nodes   [3]*rig
	inboxes [3][]func()
	up      ballot.Set
	held    []wire.XID // what the resource lists
	failing bool       // the resource cannot be listed

	synced           [3]writtenStore
	notices, ballots int
}

// A writtenStore holds the records that a node has written.
type writtenStore map[wire.TxID]acceptor.Record

func (s writtenStore) Closed(id wire.TxID) (*acceptor.Record, error) {
	if rec := s[id]; rec.Closed() {
		return &rec, nil
	}
	return nil, nil
}

func (writtenStore) Scan(wire.TxID, int) ([]*acceptor.Record, error) { return nil, nil }

func newTrio(t *testing.T) *trio {
	c := &trio{up: ballot.All(3)}
	for a := range ballot.Acceptor(3) {
		c.nodes[a], c.synced[a] = newRig(t, a), make(writtenStore)
		c.nodes[a].table.store = c.synced[a]
		c.tell(a, peer(a), confirming)
		c.tell(a, peer((a+1)%3), confirming)
		c.inboxes[a] = append(c.inboxes[a], func() { c.nodes[a].ListFailed(0) }) // newRig has begun a listing
	}
	c.run(time.Second)
	return c
}

func (c *trio) tell(to ballot.Acceptor, from Party, m wire.Message) {
	c.inboxes[to] = append(c.inboxes[to], func() { c.nodes[to].Step(from, m) })
}

func (c *trio) run(lasts time.Duration) {
	for range lasts / Tick {
		inboxes := c.inboxes
		c.inboxes = [3][]func(){}
		for a := range ballot.Acceptor(3) {
			n := c.nodes[a]
			n.alive = c.up
			out := n.round(func() {
				n.Step(app, wire.Heartbeat{})
				for _, event := range inboxes[a] {
					event()
				}
			})
			c.carryOut(a, out)
		}
	}
}

func (c *trio) carryOut(a ballot.Acceptor, out Output) {
	n := c.nodes[a]
	for _, rec := range out.Records {
		c.synced[a][rec.Tx] = *rec
	}
	for range out.Lists {
		c.inboxes[a] = append(c.inboxes[a], func() {
			if c.failing {
				n.ListFailed(0)
			} else {
				n.list(rm.Listing{Store: 5, Branches: c.held})
			}
		})
	}
	for _, s := range out.Sends {
		switch s.Message.(type) {
		case wire.Notice:
			c.notices++
		case wire.Phase1a:
			c.ballots++
		}
		if to, member := members.Acceptor(s.To.Store); member && c.up.Has(a) && c.up.Has(to) {
			c.tell(to, peer(a), s.Message)
		}
	}
}

func (c *trio) expectSynced(t *testing.T, want wire.Decision, nodes ...int) {
	t.Helper()
	for _, a := range nodes {
		rec := c.synced[a][tx]
		if got := Known(&rec); !reflect.DeepEqual(got, want) {
			t.Errorf("n%d has synced %+v, want %+v", a+1, got, want)
		}
	}
}

var (
	origin1       = wire.Origin{Term: 1, Position: 4096}
	locatedVotes  = wire.Phase2a{Tx: tx, Epoch: 1, Votes: []wire.Vote{votes.Votes[0], {Instance: 1, Value: wire.ValuePrepared, Origin: origin1}}}
	locatedRoster = []wire.Member{{Branch: 1, Resource: "a", Store: 5, Origin: origin1}}
	locatedCommit = wire.Decision{Outcome: wire.Committed, Roster: locatedRoster}
)

func (c *trio) tellMajority(m wire.Message) {
	c.tell(0, app, m)
	c.tell(1, app, m)
}

func TestAnOrdinaryCommitIsNotSpread(t *testing.T) {
	c := newTrio(t)
	c.tellMajority(locatedVotes)
	c.run(500 * time.Millisecond)
	c.tellMajority(wire.Finished{Tx: tx, Branches: []wire.Instance{1}})
	if c.run(10 * time.Second); c.notices > 0 || len(c.synced[2]) > 0 {
		t.Errorf("%d notices were sent, and the third node has written %v", c.notices, c.synced[2])
	}
}

func TestACommitInDoubtIsKnownToAllWithinASecond(t *testing.T) {
	c := newTrio(t)
	c.tellMajority(locatedVotes)
	c.run(time.Second)
	c.expectSynced(t, locatedCommit, 0, 1, 2)
	if rec := c.synced[2][tx]; len(rec.Accepted) > 0 || !rec.MBal.IsZero() || rec.Decision.Outcome != wire.Undecided {
		t.Errorf("what the third node has heard has changed its acceptor: %+v", rec)
	}

	c.tellMajority(wire.Finished{Tx: tx, Branches: []wire.Instance{1}})
	c.run(3 * time.Second)
	if rec := c.synced[2][tx]; !rec.Closed() || len(c.nodes[2].table.order) > 0 || c.ballots > 0 {
		t.Errorf("after the application has finished, the third node has %+v, and %d ballots were sent", rec, c.ballots)
	}
}

func TestAMinoritysVotesAreSpreadWithNoOutcome(t *testing.T) {
	c := newTrio(t)
	c.tell(0, app, locatedVotes)
	c.run(5 * time.Second)
	c.expectSynced(t, wire.Decision{Roster: locatedRoster}, 0, 1, 2)
	// The transaction is still its application's, and commits when the late votes arrive.
	c.tell(1, app, locatedVotes)
	c.run(time.Second)
	c.expectSynced(t, locatedCommit, 0, 1, 2)
	if c.ballots > 0 {
		t.Errorf("%d ballots were sent", c.ballots)
	}
}

func TestANodeThatComesBackIsTold(t *testing.T) {
	for name, c := range map[string]struct {
		message wire.Message
		held    []wire.XID // if there are none, the resource cannot be listed
		want    wire.Decision
	}{
		"of a commit": {locatedVotes, nil, locatedCommit},
		"of an abort whose branch stays prepared":           {wire.Recover{Tx: tx}, []wire.XID{{Tx: tx, Branch: 1}}, wire.Decision{Outcome: wire.Aborted}},
		"of an abort, while a resource may hold its branch": {wire.Recover{Tx: tx}, nil, wire.Decision{Outcome: wire.Aborted}},
	} {
		t.Run(name, func(t *testing.T) {
			nodes := newTrio(t)
			nodes.up, nodes.held, nodes.failing = ballot.All(2), c.held, c.held == nil
			nodes.tellMajority(c.message)
			nodes.run(20 * time.Second)
			nodes.expectSynced(t, wire.Decision{}, 2)
			nodes.up = ballot.All(3)
			nodes.run(time.Second)
			nodes.expectSynced(t, c.want, 2)
		})
	}
}

func TestANodeThatIsShortOfDiskStoresNoNotice(t *testing.T) {
	c := newTrio(t)
	c.nodes[2].SetDiskLow(true)
	c.tellMajority(locatedVotes)
	c.run(20 * time.Second)
	c.expectSynced(t, wire.Decision{}, 2)
	if c.notices > 60 {
		t.Errorf("%d notices were sent to a node that does not answer", c.notices)
	}
	c.nodes[2].SetDiskLow(false)
	c.run(remindEvery + time.Second)
	c.expectSynced(t, locatedCommit, 2)
}

func TestARoundSendsFewNotices(t *testing.T) {
	const open = 2000
	c, next := newTrio(t), locatedVotes
	for next.Tx.Counter = range uint64(open) {
		c.tellMajority(next)
	}
	c.run(spreadAfter + 2*Tick)
	if c.notices == 0 || c.notices > open {
		t.Errorf("the first round sent %d notices", c.notices)
	}
	if c.run(3 * time.Second); len(c.synced[2]) != open {
		t.Errorf("the third node knows of %d transactions of %d", len(c.synced[2]), open)
	}
}

func TestWhatANodeHasHeardDecidesNothing(t *testing.T) {
	for name, finished := range map[string][]wire.Instance{"one branch": {2}, "every branch": {1, 2}} {
		t.Run(name, func(t *testing.T) {
			c := newTrio(t)
			// The second branch never votes, and yet a party reports a commit.
			both := append([]wire.Member{roster[0]}, wire.Member{Branch: 2, Resource: "b", Store: 6})
			c.tellMajority(wire.Phase2a{Tx: tx, Epoch: 1, Votes: []wire.Vote{{Value: wire.ValuePrepared, Roster: both}, votes.Votes[1]}})
			c.tell(0, app, wire.Finished{Tx: tx, Branches: finished})
			c.run(2 * time.Second)
			c.up = ballot.All(2)
			c.tell(0, app, wire.Recover{Tx: tx})
			c.run(time.Second)
			c.up = ballot.All(3)
			c.run(10 * time.Second)
			for a, synced := range c.synced {
				if got := synced[tx].Decision.Outcome; got == wire.Committed {
					t.Errorf("n%d has decided that it has %v", a+1, got)
				}
			}
		})
	}
}

func TestNewsDoesNotWaitForAPeerThatIsSilent(t *testing.T) {
	c := newTrio(t)
	c.nodes[2].SetDiskLow(true)
	c.tellMajority(wire.Phase2a{Tx: tx, Epoch: 1, Votes: locatedVotes.Votes[:1]})
	c.run(9 * time.Second)
	c.tellMajority(locatedVotes)
	c.run(noticeEvery)
	c.expectSynced(t, locatedCommit, 0, 1)
}

func TestRepeatedNoticesStarveNoOthers(t *testing.T) {
	// These are so large that a node cannot repeat them all within remindEvery.
	const backlog = 1000
	wide := make([]wire.Member, wire.MaxBranches)
	for i := range wide {
		wide[i] = wire.Member{Branch: wire.Instance(i + 1), Resource: "a", Store: 5}
	}
	c, old := newTrio(t), wire.Phase2a{Tx: tx, Epoch: 1, Votes: []wire.Vote{{Value: wire.ValuePrepared, Roster: wide}}}
	c.nodes[2].SetDiskLow(true)
	old.Tx.TimeoutMs = 600_000
	for old.Tx.Counter = range uint64(backlog) {
		c.tellMajority(old)
	}
	c.run(15 * time.Second)
	c.tellMajority(locatedVotes)
	c.run(time.Second)
	c.expectSynced(t, locatedCommit, 0, 1)

	// The oldest are repeated for ever, and the newest get their turn all the same.
	c.run(time.Second)
	last := c.nodes[0].table.byID[old.Tx].exchange
	if last == nil {
		t.Fatal("the newest of the backlog has had no notice")
	}
	before := last.sendAt
	if c.run(3 * remindEvery); last.sendAt == before {
		t.Error("the newest of the backlog has not been repeated")
	}
}

func TestANodeWithNoVoteIsToldOfTheEnd(t *testing.T) {
	c := newTrio(t)
	c.tellMajority(locatedVotes)
	c.run(9 * time.Second)
	c.tellMajority(wire.Finished{Tx: tx, Branches: []wire.Instance{1}})
	c.run(3 * Tick)
	if rec := c.nodes[2].Record(tx); !rec.Closed() {
		t.Errorf("the third node still has %+v", rec)
	}
}

func TestARecordThatHadNoNoticeEndsWithoutOne(t *testing.T) {
	const backlog = 5000 // far more than a few reviews can spread
	c, slow := newTrio(t), locatedVotes
	for slow.Tx.Counter = range uint64(backlog) {
		c.tellMajority(slow)
	}
	c.run(spreadAfter + 10*Tick)
	for slow.Tx.Counter = range uint64(backlog) {
		c.tellMajority(wire.Finished{Tx: slow.Tx, Branches: []wire.Instance{1}})
	}
	c.run(5 * Tick)
	if told := len(c.synced[2]); told == 0 || told > backlog/2 {
		t.Errorf("the third node has stored %d of %d records", told, backlog)
	}
}

func TestNoticesLeaveRoomForVotes(t *testing.T) {
	r := newRig(t, 0)
	m := wire.Notice{Report: wire.Report{Tx: tx, Epoch: 1}, Known: locatedCommit, Answers: true}
	r.round(func() {
		for m.Report.Tx.Counter = range uint64(limit.Open) {
			r.Step(peer(1), m)
		}
	})
	r.round(func() {
		next := votes
		for i := range uint64(limit.Open / 10) {
			next.Tx.Counter = limit.Open + i
			r.Step(app, next)
		}
	})
	if why := r.discouraging(); why != 0 {
		t.Errorf("with %d records, most of them only heard of, the node says %v", len(r.table.order), why)
	}
}

func TestAnOrphanIsAdoptedAlthoughNoPeerSeemsAlive(t *testing.T) {
	r := newRig(t, 0)
	r.alive = ballot.All(1)
	r.round(func() { r.Step(peer(1), wire.Notice{Report: wire.Report{Tx: tx, Epoch: 1}, Known: locatedCommit}) })
	if after := r.leadsAfter(func() {}); after >= time.Minute {
		t.Error("the node has started no recovery")
	}
}

func TestTheLastMemberAdoptsWhatItHasOnlyHeardOf(t *testing.T) {
	r := &rig{t: t, alive: ballot.All(1)}
	cfg := config(0, &r.store)
	cfg.State.Members.Nodes = members.Nodes[:1]
	cfg.Live = []*acceptor.Record{{Tx: tx, Heard: wire.Decision{Roster: roster}}}
	r.Replica = New(cfg)
	if after := r.leadsAfter(func() {}); after >= time.Minute {
		t.Error("the node has started no recovery")
	}
}
