package wire

import (
	"math"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// The messages here are new in protocol version 2. They concern branches that a
// failover or a restore may have brought back or lost.

// Recall asks a node whether a forgotten transaction committed. The sender has found
// one of its branches prepared in the resource, and cannot tell how it came there.
type Recall struct {
	Tx       TxID
	Resource string
}

// Recalled answers Recall. A node that cannot tell gives neither Decision nor Absent.
type Recalled struct {
	Tx       TxID
	Resource string
	Epoch    Epoch
	Decision Decision
	// Absent says that the sender holds no vote for the transaction's roster, and would
	// still hold one if the roster named the resource. If a majority says so, the
	// transaction has not committed with a branch there.
	Absent bool
}

// Swept is what the keeper of a resource tells the nodes, which cannot list it.
type Swept struct {
	Resource string
	Store    StoreID
	// The keeper needs no record of a transaction whose deadline is below BeforeMs.
	BeforeMs int64
	Cases    []Case
}

// A Case is a transaction whose branch in some resource needs an operator.
type Case struct {
	Tx   TxID
	Kind CaseKind
}

// A CaseKind says why a branch needs an operator.
type CaseKind uint8

// The kinds of case.
const (
	// CaseHeld is a prepared branch of a forgotten transaction that may have committed.
	CaseHeld CaseKind = iota + 1
	// CaseLost is a committed branch that its database does not have.
	CaseLost
	// CaseUnproven is a committed branch that is absent after a failover, from a server
	// that cannot show whether it ever had the branch.
	CaseUnproven
)

// String returns "held", "lost" or "unproven".
func (k CaseKind) String() string {
	switch k {
	case CaseHeld:
		return "held"
	case CaseLost:
		return "lost"
	default:
		return "unproven"
	}
}

// Override is an operator's request to close a transaction's case in one resource. A
// node answers with ChangeRefused, or with the Override once it has acted on it.
type Override struct {
	Tx       TxID
	Resource string
	Outcome  Outcome
	Reason   string // for the log
}

func (m Recall) encode(w *pack.Writer) {
	begin(w, kindRecall)
	writeTx(w, m.Tx)
	w.String(m.Resource)
}

func (m Recalled) encode(w *pack.Writer) {
	begin(w, kindRecalled)
	writeTx(w, m.Tx)
	w.String(m.Resource)
	w.Uint(uint64(m.Epoch))
	writeDecision(w, m.Decision)
	w.Bool(m.Absent)
}

func readRecalled(r *pack.Reader, _ *memos) Message {
	return Recalled{readTx(r), readName(r), readEpoch(r), readAnyDecision(r), r.Bool()}
}

func (m Swept) encode(w *pack.Writer) {
	begin(w, kindSwept)
	w.String(m.Resource)
	w.Uint(uint64(m.Store))
	w.Uint(uint64(m.BeforeMs))
	pack.WriteList(w, m.Cases, func(w *pack.Writer, c Case) {
		w.Array(2)
		writeTx(w, c.Tx)
		w.Uint(uint64(c.Kind))
	})
}

func readSwept(r *pack.Reader, _ *memos) Message {
	return Swept{readName(r), readStore(r), readMs(r), pack.ReadList(r, limit.Cases, func(r *pack.Reader) Case {
		defer r.Skip(r.Struct(2))
		return Case{readTx(r), CaseKind(r.Uint(math.MaxUint8))}
	})}
}

func (m Override) encode(w *pack.Writer) {
	begin(w, kindOverride)
	writeTx(w, m.Tx)
	w.String(m.Resource)
	w.Uint(uint64(m.Outcome))
	w.String(m.Reason)
}

func readOverride(r *pack.Reader, _ *memos) Message {
	m := Override{readTx(r), readName(r), Outcome(r.Uint(uint64(Aborted))), r.String(limit.Reason)}
	if m.Outcome == Undecided {
		r.Failf("an override with no outcome")
	}
	return m
}
