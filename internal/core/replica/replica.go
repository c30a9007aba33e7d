package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/clustertime"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Tick is the longest that the owner should let pass between rounds.
const Tick = 20 * time.Millisecond

const (
	heartbeatEvery = 500 * time.Millisecond
	// flushEvery is how long a write that nobody waits for may be put off, so that it can
	// share a sync with another.
	flushEvery = time.Second
)

// Config is what a Replica needs from its node.
type Config struct {
	Self wire.StoreID
	// Boot counts the node's starts. It is durable, and greater than at any earlier start.
	Boot uint32
	// Run is drawn at random for each start, because an old copy of a store repeats its Boot.
	Run wire.Incarnation
	// Writes is the store's write counter at this start.
	Writes    uint64
	Retention time.Duration
	Resources []string // at the start; see OpenEndpoint and RemoveResource
	Watched   []string // those of Resources that show their locks
	// MayHavePeers says that there may be other nodes, although State has this one alone.
	// It then waits to hear from one, in case its store is from before they joined.
	MayHavePeers bool

	State State
	Live  []*acceptor.Record // every stored record that is not closed
	Store Store
}

// A Store reads what earlier rounds have written.
type Store interface {
	// Closed returns a closed record, or nil if there is none.
	Closed(wire.TxID) (*acceptor.Record, error)
	// Scan returns records by falling deadline, from below the given one or the top.
	Scan(before wire.TxID, limit int) ([]*acceptor.Record, error)
}

// State is what a node stores beside its records. Its slices are never modified in
// place, so a shallow copy is a snapshot.
type State struct {
	Members    wire.Membership
	CaughtUp   bool // the state transfer from the previous epoch has ended
	EverMember bool // the node is a member, or has been one
	Next       NextEpoch

	// FenceMs and WatermarkMs are the fence and the global watermark; see forget.go.
	FenceMs, WatermarkMs int64
	Archives             []Archive

	Peers      []PeerCounter
	RolledBack bool // a peer has shown this store to be an old copy
}

// A Party is a node or, if Initiator is not zero, somebody who runs transactions.
type Party struct {
	Store     wire.StoreID
	Initiator wire.Incarnation
	Gateway   bool // it has a node's credential, and speaks for HTTP callers
}

// IsNode reports whether p is a node.
func (p Party) IsNode() bool { return p.Initiator == 0 }

// A Replica is the state of one node.
type Replica struct {
	cfg Config

	state   State
	durable State // state as it was at the start of the round, and so as it is on disk
	unsaved bool  // state must be written in this round

	// These follow from state.Members, and start afresh in each epoch.
	self    ballot.Acceptor
	member  bool
	nodes   int
	ballots ballot.Source
	peers   [ballot.MaxAcceptors]wire.Progress // the latest that each member has sent
	// listedBy holds what each member has said of its resources.
	listedBy [ballot.MaxAcceptors][]wire.Resource
	election election
	transfer transfer

	now     time.Duration
	wallMs  int64
	clock   clustertime.Clock
	alive   ballot.Set
	diskLow bool
	// syncTime is the length of the last round that wrote, give or take a Tick.
	syncTime time.Duration
	// roundTrip is how long a majority takes to answer, by each member's latest trip.
	roundTrip time.Duration
	trips     [ballot.MaxAcceptors]time.Duration

	// These have one element for each endpoint. So has cfg.Resources, which names its resource.
	endpoints []endpoint
	sweeps    []*sweep.Sweep
	audits    []audit
	followed  [][]followed

	nextEndpoint int // the number that the next endpoint gets

	budget     budget
	table      table
	leading    int // the total size of the recoveries that the node leads
	detector   detector
	locks      lockWatch
	kept       []keptResource
	overrides  []wire.Override // the latest maxOverrides
	horizon    horizon
	staleCheck staleCheck

	reviewAt, heartbeatAt time.Duration
	out                   Output
}

// A budget is what a round has left for work that can as well be done in a later one.
type budget struct {
	keepBytes int // the bytes of Keep messages to each peer
	searches  int // the searches of the whole table that applications may ask for
}

const (
	maxKeepBytes = 64 << 10
	maxSearches  = 8
)

// New returns the Replica of a node that has just started. It need not be a member.
func New(cfg Config) *Replica {
	r := &Replica{
		cfg:        cfg,
		state:      cfg.State,
		durable:    cfg.State,
		table:      newTable(cfg.Live, cfg.Store),
		detector:   newDetector(),
		locks:      newLockWatch(cfg.State.Members.Cluster),
		staleCheck: staleCheck{counter: cfg.Writes},
	}
	r.cfg.Live = nil // the table has copied the records, so they can be freed
	r.cfg.Resources, r.cfg.Watched = nil, nil
	for _, name := range cfg.Resources {
		r.addEndpoint(name, slices.Contains(cfg.Watched, name), Active)
	}
	r.resetForEpoch()
	return r
}

// Members returns the latest membership that the node knows of.
func (r *Replica) Members() wire.Membership { return r.state.Members }

// Serving reports whether the node is a member that takes votes.
func (r *Replica) Serving() bool { return r.member && r.staleCheck.passed }

// Advance begins a round. now is the monotonic time since the node started, and
// wallMs its wall clock. alive is which of Members seem to be running; it sets
// only who leads a recovery first.
func (r *Replica) Advance(now time.Duration, wallMs int64, alive ballot.Set) {
	if now-r.now > silenceLimit/2 {
		r.detector.ignoreStall(now)
	}
	if r.out.Writes() {
		r.syncTime = min(now-r.now, maxSyncTime)
	}
	r.now = now
	r.alive = alive
	// A clock that was ahead may have raised the fence past the true time. The node's time
	// never falls below the fence, or every new transaction would be refused.
	r.wallMs = max(wallMs, r.state.FenceMs)
	r.clock.Observe(now, r.cfg.Self, r.wallMs)
	r.horizon.observe(now, wallMs, r.cfg.Retention)
	r.durable = r.state
	r.budget = budget{keepBytes: maxKeepBytes, searches: maxSearches}
	o := &r.out
	*o = Output{
		Records: o.Records[:0], Sends: o.Sends[:0], Lists: o.Lists[:0], Orders: o.Orders[:0],
		Takeovers: o.Takeovers[:0], Recovered: o.Recovered[:0], Vanished: o.Vanished[:0], Cases: o.Cases[:0], Losses: o.Losses[:0],
		Looks: o.Looks[:0], Evictions: o.Evictions[:0], Deadlocks: o.Deadlocks[:0], Abandoned: o.Abandoned[:0],
	}
}

// Connected says that an application has connected.
func (r *Replica) Connected(id wire.Incarnation) { r.detector.connected(r.now, id) }

// Disconnected says that an application's connection has closed.
func (r *Replica) Disconnected(id wire.Incarnation) { r.detector.disconnected(r.now, id) }

// Met says that a connection to a node has opened. The next heartbeat then goes at once.
func (r *Replica) Met() { r.heartbeatAt = r.now }

// SetDiskLow says whether to keep the disk's last space for open transactions.
func (r *Replica) SetDiskLow(low bool) { r.diskLow = low }

// Ready ends a round. After an error, which comes from Config.Store, the node must
// stop, because it cannot know what it has promised. It must also stop once it has
// written a State that says RolledBack.
func (r *Replica) Ready() (Output, error) {
	if r.Serving() {
		r.review()
		r.reviewVictims()
		r.startLooks()
	} else {
		r.detector.review(r.now, func(wire.Incarnation) {}) // so that its entries expire
	}
	heartbeat := r.now >= r.heartbeatAt
	if heartbeat {
		r.heartbeatAt = r.now + heartbeatEvery
		r.sendPeers(wire.Heartbeat{Sent: r.now})
		r.advanceForgetting()
		r.sendProgress()
		r.expireReports()
		r.reviewRetiring()
	}
	if r.member {
		r.runSweeps()
	}
	if heartbeat || r.state.WatermarkMs != r.durable.WatermarkMs {
		r.trimArchives()
	}
	if r.table.err != nil {
		return Output{}, r.table.err
	}
	r.out.Records = r.table.flush(r.now, r.out.Records)
	r.saveState()
	return r.out, nil
}

// review does the work that time brings about, at most once in each Tick, or at once
// when an initiator has just been found gone.
func (r *Replica) review() {
	if r.now >= r.reviewAt || r.detector.changed {
		askPeers := func(id wire.Incarnation) { r.sendPeers(wire.Suspect{Initiator: id}) }
		if newlyGone := r.detector.review(r.now, askPeers); newlyGone {
			r.reviewAt = r.now
			r.hurrySweeps()
			r.wantLooksEverywhere()
		}
	}
	if r.now >= r.reviewAt {
		r.reviewAt = r.now + Tick
		clear(r.locks.callers)
		r.locks.callers = r.locks.callers[:0]
		r.table.review(r.now, r.reviewTransaction)
		r.watchCallers()
		r.campaign()
		r.pullRecords()
		r.runAudits()
	}
}

// Unwritten returns what no round has had written yet. A node that is stopping may
// write it.
func (r *Replica) Unwritten() Output {
	records := r.table.flush(r.table.flushAt, nil)
	return Output{Records: records, State: &r.state, RaisesCounter: len(records) > 0}
}

func (r *Replica) send(to Party, m wire.Message) { r.out.Sends = append(r.out.Sends, Send{to, m}) }

// sendPeers sends to every member but this node.
func (r *Replica) sendPeers(m wire.Message) { r.sendTo(ballot.All(r.nodes), r.cfg.Self, m) }

// sendAcceptors sends to every member, this node included.
func (r *Replica) sendAcceptors(m wire.Message) { r.sendTo(ballot.All(r.nodes), 0, m) }

func (r *Replica) sendTo(members ballot.Set, except wire.StoreID, m wire.Message) {
	for a, n := range r.state.Members.Nodes {
		if members.Has(ballot.Acceptor(a)) && n.Store != except {
			r.send(Party{Store: n.Store}, m)
		}
	}
}
