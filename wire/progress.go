package wire

import (
	"math"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// Progress is what a node keeps telling its peers. Its times are lines on the
// deadlines in transaction ids.
type Progress struct {
	Epoch Epoch
	Whole bool // it holds all that it inherits in Epoch
	Fresh bool // it has never been a member

	HorizonMs int64 // its own clock, less its retention
	SealMs    int64 // it refuses ballot 0 below this
	// Below SettledMs, each transaction that it has voted in is closed, or is a
	// commit that every member has stored.
	SettledMs int64
	FloorMs   int64 // every member has settled below this, and it runs no Paxos there

	Self       Mark   // how far its store has got
	BootWrites uint64 // the count at which this run found the store
	Seen       Mark   // the furthest that it has known the receiver's store to be
	Answer     bool   // the receiver is to send its own at once
}

// A Mark is a count of a store's writes, and the run of its node that reached it.
// A store that opens below the mark of an earlier run is an old copy.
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
