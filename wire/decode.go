package wire

import (
	"math"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// An application's transactions mostly differ in nothing but their ids.
type memos struct {
	votes    pack.Memo[[]Vote]
	branches pack.Memo[[]Instance]
}

// decoders holds, for each kind, how many fields follow the kind and how to
// read them. Go evaluates the calls in a literal from left to right.
var decoders = [...]struct {
	fields int
	decode func(*pack.Reader, *memos) Message
}{
	kindPhase1a: {2, func(r *pack.Reader, _ *memos) Message { return Phase1a{readTx(r), readBallot(r)} }},
	kindPhase1b: {3, func(r *pack.Reader, _ *memos) Message {
		return Phase1b{readTx(r), readBallot(r), readAcceptedList(r)}
	}},
	kindPhase2a: {4, func(r *pack.Reader, m *memos) Message { return readPhase2(r, m) }},
	kindPhase2b: {4, func(r *pack.Reader, m *memos) Message { return Phase2b(readPhase2(r, m)) }},
	kindRefused: {3, func(r *pack.Reader, _ *memos) Message {
		return Refused{readTx(r), readBallot(r), readRefusal(r)}
	}},
	kindDecided: {3, func(r *pack.Reader, _ *memos) Message { return Decided{readTx(r), readDecision(r)} }},
	kindRecover: {1, func(r *pack.Reader, _ *memos) Message { return Recover{readTx(r)} }},
	kindFinished: {2, func(r *pack.Reader, m *memos) Message {
		return Finished{readTx(r), m.branches.Read(r, readBranches)}
	}},
	kindQuery:      {2, func(r *pack.Reader, _ *memos) Message { return Query{readTx(r), r.Bool()} }},
	kindReport:     {reportFields, func(r *pack.Reader, _ *memos) Message { return readReport(r) }},
	kindForgotten:  {1, func(r *pack.Reader, _ *memos) Message { return Forgotten{readTx(r)} }},
	kindUnfinished: {1, func(r *pack.Reader, _ *memos) Message { return Unfinished{readName(r)} }},

	kindHeartbeat: {1, func(r *pack.Reader, _ *memos) Message { return Heartbeat{time.Duration(r.Int())} }},
	kindPulse: {3, func(r *pack.Reader, _ *memos) Message {
		return Pulse{time.Duration(r.Int()), readMs(r), readRefusal(r)}
	}},
	kindSuspect:       {1, func(r *pack.Reader, _ *memos) Message { return Suspect{readIncarnation(r)} }},
	kindSighting:      {2, func(r *pack.Reader, _ *memos) Message { return Sighting{readIncarnation(r), r.Bool()} }},
	kindHello:         {2, func(r *pack.Reader, _ *memos) Message { return Hello{readNode(r), readIncarnation(r)} }},
	kindWelcome:       {5, readWelcome},
	kindResources:     {1, func(r *pack.Reader, _ *memos) Message { return Resources{readResources(r)} }},
	kindStatusRequest: {0, func(*pack.Reader, *memos) Message { return StatusRequest{} }},
	kindStatus:        {10, readStatus},
	kindAside:         {2, readAside},

	kindProgress: {13, readProgress},
	kindKeep:     {4, func(r *pack.Reader, _ *memos) Message { return Keep{readTx(r), readEpoch(r), readDecision(r)} }},
	kindKept:     {2, func(r *pack.Reader, _ *memos) Message { return Kept{readTx(r), readEpoch(r)} }},

	kindFounding:      {1, func(r *pack.Reader, _ *memos) Message { return Founding{readNodes(r)} }},
	kindMembership:    {membershipFields, func(r *pack.Reader, _ *memos) Message { return readMembership(r) }},
	kindPull:          {3, func(r *pack.Reader, _ *memos) Message { return readPull(r) }},
	kindPage:          {7, readPage},
	kindChange:        {2, func(r *pack.Reader, _ *memos) Message { return Change{readEpoch(r), readNodes(r)} }},
	kindChangeRefused: {1, func(r *pack.Reader, _ *memos) Message { return ChangeRefused{r.String(limit.Reason)} }},
	kindChange1a:      {1, func(r *pack.Reader, _ *memos) Message { return Change1a{readBallot(r)} }},
	kindChange1b: {3, func(r *pack.Reader, _ *memos) Message {
		return Change1b{readBallot(r), readBallot(r), readNodes(r)}
	}},
	kindChange2a: {2, func(r *pack.Reader, _ *memos) Message { return Change2a{readBallot(r), readNodes(r)} }},
	kindChange2b: {1, func(r *pack.Reader, _ *memos) Message { return Change2b{readBallot(r)} }},

	kindRecall:   {2, func(r *pack.Reader, _ *memos) Message { return Recall{readTx(r), readName(r)} }},
	kindRecalled: {6, readRecalled},
	kindSwept:    {4, readSwept},
	kindOverride: {4, readOverride},
	kindNotice:   {reportFields + 3, readNotice},
}

func readRefusal(r *pack.Reader) Refusal         { return Refusal(r.Uint(math.MaxUint8)) }
func readUint32(r *pack.Reader) uint32           { return uint32(r.Uint(math.MaxUint32)) }
func readMs(r *pack.Reader) int64                { return int64(r.Uint(max48)) }
func readName(r *pack.Reader) string             { return r.String(limit.Name) }
func readEpoch(r *pack.Reader) Epoch             { return Epoch(r.Uint(math.MaxUint16)) }
func readStore(r *pack.Reader) StoreID           { return StoreID(r.Uint(math.MaxUint64)) }
func readInstance(r *pack.Reader) Instance       { return Instance(r.Uint(math.MaxUint64)) }
func readIncarnation(r *pack.Reader) Incarnation { return Incarnation(r.Uint(math.MaxUint64)) }

func readTx(r *pack.Reader) TxID {
	defer r.Skip(r.Struct(7))
	id := TxID{
		Cluster:   Tag(r.Uint(max48)),
		Epoch:     readEpoch(r),
		StartMs:   readMs(r),
		TimeoutMs: readUint32(r),
		Caller:    Caller(r.Uint(math.MaxUint8)),
		Initiator: readIncarnation(r),
		Counter:   r.Uint(max48),
	}
	if !id.Caller.valid() {
		r.Failf("unknown kind of caller %d", id.Caller)
	}
	return id
}

// readBallot leaves half of the rounds unused, so that the next cannot overflow.
func readBallot(r *pack.Reader) ballot.Ballot {
	defer r.Skip(r.Struct(4))
	return ballot.Ballot{
		Round: r.Uint(math.MaxInt64),
		Epoch: uint16(readEpoch(r)),
		Node:  ballot.Acceptor(r.Uint(ballot.MaxAcceptors - 1)),
		Boot:  readUint32(r),
	}
}

func readPhase2(r *pack.Reader, m *memos) Phase2a {
	return Phase2a{readTx(r), readBallot(r), m.votes.Read(r, readVotes), readEpoch(r)}
}

func readVotes(r *pack.Reader) []Vote {
	votes := pack.ReadList(r, MaxBranches+1, readVote)
	if repeats(votes, func(v Vote) Instance { return v.Instance }) {
		r.Failf("two votes for one instance")
	}
	return votes
}

func readBranches(r *pack.Reader) []Instance { return pack.ReadList(r, MaxBranches, readInstance) }

func readAcceptedList(r *pack.Reader) []Accepted { return pack.ReadList(r, maxAccepted, readAccepted) }

const reportFields = 7

func readReport(r *pack.Reader) Report {
	return Report{readTx(r), readEpoch(r), readBallot(r), readAcceptedList(r), readAnyDecision(r), readBranches(r)}
}

func readAccepted(r *pack.Reader) Accepted {
	defer r.Skip(r.Struct(2))
	return Accepted{readBallot(r), readVote(r)}
}

func readVote(r *pack.Reader) Vote {
	extra := r.Struct(3)
	v := Vote{readInstance(r), Value(r.Uint(uint64(ValueAborted))), readRoster(r), readOrigin(r, extra)}
	needsRoster := v.Instance == RosterInstance && v.Value == ValuePrepared
	if v.Value == 0 || needsRoster != (len(v.Roster) > 0) {
		r.Failf("vote %v for instance %d with %d branches", v.Value, v.Instance, len(v.Roster))
	}
	return v
}

func readDecision(r *pack.Reader) Decision {
	d := readAnyDecision(r)
	if d.Outcome == Undecided {
		r.Failf("decision %v", d.Outcome)
	}
	return d
}

func readAnyDecision(r *pack.Reader) Decision {
	d := Decision{Outcome(r.Uint(uint64(Aborted))), readRoster(r)}
	if (d.Outcome == Committed) != (len(d.Roster) > 0) {
		r.Failf("decision %v with %d branches", d.Outcome, len(d.Roster))
	}
	return d
}

func readRoster(r *pack.Reader) []Member {
	roster := pack.ReadList(r, MaxBranches, readMember)
	if repeats(roster, func(m Member) Instance { return m.Branch }) {
		r.Failf("a branch is on the roster twice")
	}
	return roster
}

func readMember(r *pack.Reader) Member {
	extra := r.Struct(4)
	m := Member{readInstance(r), readName(r), readStore(r), r.Uint(math.MaxUint64), readOrigin(r, extra)}
	if m.Branch == RosterInstance {
		r.Failf("the roster is its own branch")
	}
	return m
}

// readOrigin reads to the end of a structure that has so many fields left.
func readOrigin(r *pack.Reader, fields int) (o Origin) {
	if fields >= originFields {
		o, fields = Origin{r.Uint(math.MaxUint64), r.Uint(math.MaxUint64)}, fields-originFields
	}
	r.Skip(fields)
	return o
}

func repeats[T any](items []T, key func(T) Instance) bool {
	for i, item := range items {
		if slices.ContainsFunc(items[:i], func(earlier T) bool { return key(earlier) == key(item) }) {
			return true
		}
	}
	return false
}
