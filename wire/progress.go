package wire

import (
	"math"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// Progress is what a node keeps telling its peers, so that they can agree on which records
// to delete and can recognize an old copy of a store. Its times are limits on the deadlines
// in transaction ids.
type Progress struct {
	Epoch Epoch
	Whole bool // it has caught up: its state transfer into Epoch has ended
	Fresh bool // it has never been a member

	// HorizonMs is the sender's clock, less its retention.
	HorizonMs int64
	// SealMs is the sender's fence. It refuses ballot 0 below it.
	SealMs int64
	// SettledMs is the sender's local garbage-collection watermark. Below it, each
	// transaction that it has voted in is closed, or is a commit that every member has stored.
	SettledMs int64
	// FloorMs is the global garbage-collection watermark. Every member's local one has
	// reached it, and the sender runs no Paxos below it.
	FloorMs int64

	Self       Mark   // the sender's write counter
	BootWrites uint64 // that counter when the sender started
	Seen       Mark   // the receiver's write counter, as the sender remembers it
	Answer     bool   // the receiver is to send its own Progress at once
}

// A Mark is a store's write counter, and the run of its node that reached it. A store
// that opens with a lower counter than an earlier run reached is an old copy.
type Mark struct {
	Run    Incarnation
	Writes uint64
}

// Keep asks a peer to store an unfinished commit durably, and to answer Kept.
type Keep struct {
	Tx       TxID
	Epoch    Epoch
	Decision Decision
}

// Kept answers Keep.
type Kept struct {
	Tx    TxID
	Epoch Epoch
}

func (m Progress) encode(w *pack.Writer) {
	begin(w, kindProgress)
	w.Uint(uint64(m.Epoch))
	w.Bool(m.Whole)
	w.Bool(m.Fresh)
	w.Uint(uint64(m.HorizonMs))
	w.Uint(uint64(m.SealMs))
	w.Uint(uint64(m.SettledMs))
	w.Uint(uint64(m.FloorMs))
	writeMark(w, m.Self)
	w.Uint(m.BootWrites)
	writeMark(w, m.Seen)
	w.Bool(m.Answer)
}

func readProgress(r *pack.Reader, _ *memos) Message {
	return Progress{
		readEpoch(r), r.Bool(), r.Bool(), readMs(r), readMs(r), readMs(r), readMs(r),
		readMark(r), r.Uint(math.MaxUint64), readMark(r), r.Bool(),
	}
}

func writeMark(w *pack.Writer, m Mark) {
	w.Uint(uint64(m.Run))
	w.Uint(m.Writes)
}

func readMark(r *pack.Reader) Mark { return Mark{readIncarnation(r), r.Uint(math.MaxUint64)} }

func (m Keep) encode(w *pack.Writer) {
	begin(w, kindKeep)
	writeTx(w, m.Tx)
	w.Uint(uint64(m.Epoch))
	writeDecision(w, m.Decision)
}

func (m Kept) encode(w *pack.Writer) {
	begin(w, kindKept)
	writeTx(w, m.Tx)
	w.Uint(uint64(m.Epoch))
}
