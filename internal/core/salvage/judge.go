package salvage

import (
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Verdict is what the evidence proves of one transaction.
type Verdict struct {
	Tx      wire.TxID
	Outcome wire.Outcome // Undecided means that the evidence cannot tell
	// Contradicted says that there is evidence of both outcomes. No branch then has an order.
	Contradicted bool
	Evidence     []string // in words
	Branches     []Branch
}

// A Branch is one that is prepared, or is on the roster.
type Branch struct {
	XID      wire.XID
	Resource string
	State    State
	Stray    bool         // the roster is known, and does not have it
	Order    wire.Outcome // what a prepared branch is proved to need, if anything
}

// A State is what has become of a branch.
type State string

// The states of a branch.
const (
	Prepared   State = "prepared"
	Committed  State = "committed"
	RolledBack State = "rolled_back"
	Absent     State = "absent"  // it is not prepared, and its database cannot show why
	Lost       State = "lost"    // its transaction has committed, and its database has not kept it
	Unknown    State = "unknown" // its database has not been reached, or cannot speak for it
)

// Judge returns a verdict on each transaction that has a branch that is or may be prepared, or
// that is damaged.
func Judge(e Evidence) (verdicts []Verdict) {
	prepared := make(map[wire.TxID][]Branch)
	for _, db := range e.Databases {
		for _, xid := range db.Listing.Branches {
			prepared[xid.Tx] = append(prepared[xid.Tx], Branch{XID: xid, Resource: db.Resource, State: Prepared})
		}
	}
	for _, id := range e.Transactions() {
		j := judgement{Verdict: Verdict{Tx: id, Branches: prepared[id]}}
		j.hearSurvivors(e.Survivors)
		for _, m := range j.roster {
			j.examine(m, e.Databases)
		}
		j.conclude()
		needsCare := func(b Branch) bool { return b.State == Prepared || b.State == Unknown || b.State == Lost }
		if j.Contradicted || slices.ContainsFunc(j.Branches, needsCare) {
			verdicts = append(verdicts, j.Verdict)
		}
	}
	return verdicts
}

// A judgement is a Verdict in the making.
type judgement struct {
	Verdict
	roster     []wire.Member
	finished   []wire.Instance
	belowFence bool

	// These are indexed by outcome. A sign falls short of proof, but is enough to contradict one.
	proved, signs [wire.Aborted + 1]bool
	// ifCommitted holds the state that an absent branch has if the transaction has committed.
	ifCommitted map[wire.Instance]State
}

func (j *judgement) note(format string, args ...any) {
	j.Evidence = append(j.Evidence, fmt.Sprintf(format, args...))
}

func (j *judgement) hearSurvivors(survivors []Survivor) {
	var known wire.Decision
	for _, s := range survivors {
		rec := s.Records[j.Tx]
		known, _ = replica.Combine(known, rec.Known)
		j.finished = append(j.finished, rec.Finished...)
		j.belowFence = j.belowFence || j.Tx.DeadlineMs() < s.FenceMs
		switch outcome := rec.Known.Outcome; {
		case outcome != wire.Undecided:
			j.proved[outcome], j.signs[outcome] = true, true
			j.note("%s knows that it has %v", s.Name, outcome)
		case len(rec.Known.Roster) > 0:
			j.note("%s has its roster, but not its outcome", s.Name)
		}
	}
	if len(j.Evidence) == 0 {
		j.note("no survivor knows its roster or its outcome")
	}
	j.roster = known.Roster
}

// examine adds a branch of the roster, unless it has been found prepared.
func (j *judgement) examine(m wire.Member, databases []Database) {
	if slices.ContainsFunc(j.Branches, func(b Branch) bool { return b.XID.Branch == m.Branch }) {
		return
	}
	state := Unknown
	// The resource's name must match too, since clones of a server share its identity.
	if i := slices.IndexFunc(databases, func(db Database) bool { return db.Resource == m.Resource }); i >= 0 {
		state = j.weighAbsence(m, databases[i])
	}
	if state != RolledBack && slices.Contains(j.finished, m.Branch) {
		state = Committed
	}
	j.Branches = append(j.Branches, Branch{XID: wire.XID{Tx: j.Tx, Branch: m.Branch}, Resource: m.Resource, State: state})
}

// weighAbsence judges a branch of the roster that a database has not listed.
func (j *judgement) weighAbsence(m wire.Member, db Database) State {
	// Without the term of its origin, nothing shows that the serial was given in this server's history.
	ended := wire.Undecided
	if m.Serial != 0 && m.Origin.Term != 0 {
		ended = db.Outcomes[m.Serial]
	}
	switch finding := sweep.Weigh(db.Listing, m); {
	case finding == sweep.Elsewhere || finding == sweep.Superseded:
		j.note("the server of %s is not the one that branch %d was prepared on, or a successor of it", m.Resource, m.Branch)
		return Unknown
	case finding == sweep.Unproven:
		j.note("%s has failed over, and cannot show whether it ever had branch %d", m.Resource, m.Branch)
		return j.absentUnlessCommitted(m, Unknown)
	case finding == sweep.Lost, finding == sweep.FinishedIfCommitted && ended == wire.Aborted:
		// A promoted standby aborts whatever it had received only in part, which is nobody's decision.
		j.note("the log of %s may end before branch %d was prepared", m.Resource, m.Branch)
		return j.absentUnlessCommitted(m, Lost)
	case ended != wire.Undecided:
		return j.weighSerial(m, db, ended)
	case !db.Listing.Complete:
		j.note("%s holds more prepared branches than it can list", m.Resource)
		return Unknown
	default:
		return Absent
	}
}

func (j *judgement) absentUnlessCommitted(m wire.Member, state State) State {
	if j.ifCommitted == nil {
		j.ifCommitted = make(map[wire.Instance]State)
	}
	j.ifCommitted[m.Branch] = state
	return Absent
}

// weighSerial takes a database's word on how the transaction with a branch's serial has ended.
func (j *judgement) weighSerial(m wire.Member, db Database, ended wire.Outcome) State {
	j.signs[ended] = true
	said := fmt.Sprintf("%s says that branch %d (its transaction %d) has %v", m.Resource, m.Branch, m.Serial, ended)
	switch {
	case db.StartedMs == 0 || db.StartedMs >= j.Tx.StartMs:
		// A server that starts from a snapshot stays in its term, gives the same serials out again,
		// and soon writes its log past the origin. It then looks just like one that was restarted.
		j.note("%s, but the server has started since the transaction began, and if that was from a snapshot the number may be another's", said)
		return Absent
	case db.Listing.History.Term != m.Origin.Term || db.Listing.Store != m.Store:
		// A branch that has only read leaves no trace of its serial in the log before its prepare, which
		// comes after its origin. A standby that is promoted between the two gives that serial out again.
		j.note("%s, but the database has failed over since, and the number may be another's", said)
		return Absent
	case ended == wire.Aborted && j.belowFence:
		// A sweep may have rolled it back on a former primary, as a late branch of a forgotten transaction.
		j.note("%s, which proves nothing of a transaction that is older than the retention", said)
		return Absent
	}
	j.proved[ended] = true
	j.note("%s", said)
	if ended == wire.Committed {
		return Committed
	}
	return RolledBack
}

// conclude sets the outcome, and gives the prepared branches their orders.
func (j *judgement) conclude() {
	switch {
	case j.signs[wire.Committed] && j.signs[wire.Aborted]:
		j.Contradicted = true
		j.note("the evidence contradicts itself: a branch was finished by hand, or a database was restored")
	case j.proved[wire.Committed]:
		j.Outcome = wire.Committed
	case j.proved[wire.Aborted]:
		j.Outcome = wire.Aborted
	}
	for i := range j.Branches {
		b := &j.Branches[i]
		if state, ok := j.ifCommitted[b.XID.Branch]; ok && b.State == Absent && j.Outcome == wire.Committed {
			b.State = state
		}
		onRoster := slices.ContainsFunc(j.roster, func(m wire.Member) bool { return m.Branch == b.XID.Branch })
		b.Stray = len(j.roster) > 0 && !onRoster
		if b.Stray {
			j.note("branch %d in %s is not on the roster", b.XID.Branch, b.Resource)
		}
		if b.State == Prepared && !j.Contradicted {
			b.Order = j.order(*b)
		}
	}
}

func (j *judgement) order(b Branch) wire.Outcome {
	if b.Stray {
		return wire.Aborted
	}
	branch := rm.FoundPrepared(b.XID.Branch)
	branch.Receive(wire.Decision{Outcome: j.Outcome, Roster: j.roster})
	return branch.Outcome()
}
