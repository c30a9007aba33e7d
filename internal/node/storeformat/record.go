package storeformat

import (
	"fmt"
	"math"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A record's array has recordFields, and then a decision's for what the node has heard, if anything.
const recordFields, decisionFields = 5, 2

// AppendRecord appends the encoding of rec to b. The transaction's id is left to the key.
func AppendRecord(w *pack.Writer, b []byte, rec *acceptor.Record) []byte {
	w.Reset(b)
	heard := rec.Heard.Outcome != wire.Undecided || len(rec.Heard.Roster) > 0
	if heard {
		w.Array(recordFields + decisionFields)
	} else {
		w.Array(recordFields)
	}
	writeCompactBallot(w, rec.MBal)
	pack.WriteList(w, rec.Accepted, func(w *pack.Writer, a wire.Accepted) {
		w.Array(4 + originFields(a.Vote.Origin))
		writeCompactBallot(w, a.Bal)
		w.Uint(uint64(a.Vote.Instance))
		w.Uint(uint64(a.Vote.Value))
		writeRoster(w, a.Vote.Roster)
		writeOrigin(w, a.Vote.Origin)
	})
	writeDecision(w, rec.Decision)
	pack.WriteList(w, rec.Finished, func(w *pack.Writer, b wire.Instance) { w.Uint(uint64(b)) })
	if heard {
		writeDecision(w, rec.Heard)
	}
	return w.Output()
}

// DecodeRecord decodes the record of the transaction id.
func DecodeRecord(r *pack.Reader, id wire.TxID, value []byte) (*acceptor.Record, error) {
	r.Reset(value)
	appended := r.Struct(recordFields)
	rec := &acceptor.Record{Tx: id, MBal: readCompactBallot(r)}
	rec.Accepted = pack.ReadList(r, math.MaxInt, func(r *pack.Reader) wire.Accepted {
		extra := r.Struct(4)
		bal := readCompactBallot(r)
		return wire.Accepted{Bal: bal, Vote: wire.Vote{
			Instance: readInstance(r),
			Value:    wire.Value(r.Uint(uint64(wire.ValueAborted))),
			Roster:   readRoster(r),
			Origin:   readOrigin(r, extra),
		}}
	})
	rec.Decision = readDecision(r)
	rec.Finished = pack.ReadList(r, wire.MaxBranches, readInstance)
	if appended == decisionFields {
		rec.Heard = readDecision(r)
	}
	if err := r.Finish(); err != nil {
		return nil, fmt.Errorf("%w: the record of %v: %w", badgerdb.ErrDamaged, id, err)
	}
	return rec, nil
}

func writeDecision(w *pack.Writer, d wire.Decision) {
	w.Uint(uint64(d.Outcome))
	writeRoster(w, d.Roster)
}

func readDecision(r *pack.Reader) wire.Decision {
	return wire.Decision{Outcome: wire.Outcome(r.Uint(uint64(wire.Aborted))), Roster: readRoster(r)}
}

func writeRoster(w *pack.Writer, roster []wire.Member) {
	pack.WriteList(w, roster, func(w *pack.Writer, m wire.Member) {
		w.Array(4 + originFields(m.Origin))
		w.Uint(uint64(m.Branch))
		w.String(m.Resource)
		w.Uint(uint64(m.Store))
		w.Uint(m.Serial)
		writeOrigin(w, m.Origin)
	})
}

func readRoster(r *pack.Reader) []wire.Member {
	return pack.ReadList(r, wire.MaxBranches, func(r *pack.Reader) wire.Member {
		extra := r.Struct(4)
		return wire.Member{
			Branch:   readInstance(r),
			Resource: r.String(limit.Name),
			Store:    readStoreID(r),
			Serial:   readUint64(r),
			Origin:   readOrigin(r, extra),
		}
	})
}

// originFields returns how many fields an origin adds to the array of its vote or branch.
func originFields(o wire.Origin) int {
	if o == (wire.Origin{}) {
		return 0
	}
	return 2
}

func writeOrigin(w *pack.Writer, o wire.Origin) {
	if originFields(o) > 0 {
		w.Uint(o.Term)
		w.Uint(o.Position)
	}
}

func readOrigin(r *pack.Reader, fields int) wire.Origin {
	if fields == 0 {
		return wire.Origin{}
	}
	return wire.Origin{Term: readUint64(r), Position: readUint64(r)}
}

func readInstance(r *pack.Reader) wire.Instance { return wire.Instance(readUint64(r)) }
func readStoreID(r *pack.Reader) wire.StoreID   { return wire.StoreID(readUint64(r)) }

func readUint64(r *pack.Reader) uint64 { return r.Uint(math.MaxUint64) }
