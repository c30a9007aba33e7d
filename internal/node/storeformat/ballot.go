package storeformat

import (
	"math"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

const ballotFields = 4

func writeBallot(w *pack.Writer, b ballot.Ballot) {
	w.Array(ballotFields)
	w.Uint(b.Round)
	w.Uint(uint64(b.Epoch))
	w.Uint(uint64(b.Node))
	w.Uint(uint64(b.Boot))
}

func readBallot(r *pack.Reader) ballot.Ballot {
	r.Struct(ballotFields)
	return readBallotFields(r)
}

// writeCompactBallot is for records, where ballot 0 is by far the most common and is
// stored as an empty array. The node's state stores ballot 0 in full.
func writeCompactBallot(w *pack.Writer, b ballot.Ballot) {
	if b.IsZero() {
		w.Array(0)
		return
	}
	writeBallot(w, b)
}

func readCompactBallot(r *pack.Reader) ballot.Ballot {
	if r.List(ballotFields) == 0 {
		return ballot.Ballot{}
	}
	return readBallotFields(r)
}

func readBallotFields(r *pack.Reader) ballot.Ballot {
	return ballot.Ballot{
		Round: readUint64(r),
		Epoch: uint16(r.Uint(math.MaxUint16)),
		Node:  ballot.Acceptor(r.Uint(math.MaxUint8)),
		Boot:  uint32(r.Uint(math.MaxUint32)),
	}
}
