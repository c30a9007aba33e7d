package storeformat

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/base/version"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Version names the layout below. It is kept apart from the wire's
// encoding, so that either can change alone. Values other than pages and the state
// are msgpack arrays.
//
//	'm'           version, store id, boot count, the records' cluster
//	'r' + id      a record
//	's'           the node's state
//	'u' + number  a page: the keys, end to end, of the records that one batch opened
//	'w'           the count of commits, the floor, the key at which deletion goes on,
//	              and the lowest key below that which it has spared
//
// A page lasts until all of its records are closed, and only those on pages are read
// at start. Any other is closed: if it does not say why, all its branches committed.
// So a commit with no fault writes its record once.
//
// An id in a key is big-endian: deadline, epoch, initiator, counter, timeout,
// caller. Records therefore sort by age, and what changes often after them all.
//
// Format 2 only appends fields to the arrays of format 1: the spared key, and the origin
// of a vote or a member that has one. So the values of format 1 are read as they are.
const Version = version.StoreFormat

const (
	KeyMeta     = 'm'
	KeyRecord   = 'r'
	KeyState    = 's'
	KeyPage     = 'u'
	KeyProgress = 'w'
	KeySize     = 1 + 8 + 2 + 8 + 8 + 4 + 1
)

// Progress is written in every badger transaction.
type Progress struct {
	Writes      uint64
	WatermarkMs int64
	Swept       []byte // every record below this key is open, deleted or spared
	Spared      []byte // no record below this key is spared; empty if none is at all
}

func AppendProgress(w *pack.Writer, b []byte, p Progress) []byte {
	w.Reset(b)
	w.Array(4)
	w.Uint(p.Writes)
	w.Int(p.WatermarkMs)
	w.Bytes(p.Swept)
	w.Bytes(p.Spared)
	return w.Output()
}

func DecodeProgress(r *pack.Reader, value []byte) (Progress, error) {
	r.Reset(value)
	extra := r.Struct(3)
	p := Progress{Writes: r.Uint(math.MaxUint64), WatermarkMs: r.Int(), Swept: bytes.Clone(r.Bytes(KeySize))}
	if extra > 0 {
		p.Spared = bytes.Clone(r.Bytes(KeySize))
	}
	if err := r.Finish(); err != nil {
		return Progress{}, fmt.Errorf("%w: its count of writes: %w", badgerdb.ErrDamaged, err)
	}
	return p, nil
}

type Meta struct {
	ID      wire.StoreID
	Boot    uint32
	Cluster wire.Tag // that of the first record written
}

func EncodeMeta(w *pack.Writer, m Meta) []byte {
	w.Reset(nil)
	w.Array(4)
	w.Uint(Version)
	w.Uint(uint64(m.ID))
	w.Uint(uint64(m.Boot))
	w.Uint(uint64(m.Cluster))
	return w.Output()
}

func DecodeMeta(r *pack.Reader, value []byte) (Meta, error) {
	r.Reset(value)
	r.Struct(1)
	if found := r.Uint(math.MaxUint64); found > Version {
		return Meta{}, fmt.Errorf("%w: it has format %d and this program reads up to %d", badgerdb.ErrNewerFormat, found, Version)
	}
	m := Meta{ID: readStore(r), Boot: uint32(r.Uint(math.MaxUint32 - 1)), Cluster: wire.Tag(r.Uint(math.MaxUint64))}
	if err := r.Finish(); err != nil {
		return Meta{}, fmt.Errorf("%w: its identity: %w", badgerdb.ErrDamaged, err)
	}
	return m, nil
}

// AppendDeadline appends what sorts just below the keys with that deadline.
func AppendDeadline(b []byte, deadlineMs int64) []byte {
	return binary.BigEndian.AppendUint64(append(b, KeyRecord), uint64(deadlineMs))
}

func AppendKey(b []byte, id wire.TxID) []byte {
	b = binary.BigEndian.AppendUint16(AppendDeadline(b, id.DeadlineMs()), uint16(id.Epoch))
	b = binary.BigEndian.AppendUint64(b, uint64(id.Initiator))
	b = binary.BigEndian.AppendUint64(b, id.Counter)
	b = binary.BigEndian.AppendUint32(b, id.TimeoutMs)
	return append(b, byte(id.Caller))
}

func ParseKey(key []byte, cluster wire.Tag) wire.TxID {
	timeout := binary.BigEndian.Uint32(key[27:])
	return wire.TxID{
		Cluster:   cluster,
		Epoch:     wire.Epoch(binary.BigEndian.Uint16(key[9:])),
		StartMs:   int64(binary.BigEndian.Uint64(key[1:])) - int64(timeout),
		Initiator: wire.Incarnation(binary.BigEndian.Uint64(key[11:])),
		Counter:   binary.BigEndian.Uint64(key[19:]),
		TimeoutMs: timeout,
		Caller:    wire.Caller(key[31]),
	}
}

func AppendRecord(w *pack.Writer, b []byte, rec *acceptor.Record) []byte {
	w.Reset(b)
	w.Array(5)
	writeCompactBallot(w, rec.MBal)
	pack.WriteList(w, rec.Accepted, func(w *pack.Writer, a wire.Accepted) {
		w.Array(4 + originFields(a.Vote.Origin))
		writeCompactBallot(w, a.Bal)
		w.Uint(uint64(a.Vote.Instance))
		w.Uint(uint64(a.Vote.Value))
		writeRoster(w, a.Vote.Roster)
		writeOrigin(w, a.Vote.Origin)
	})
	w.Uint(uint64(rec.Decision.Outcome))
	writeRoster(w, rec.Decision.Roster)
	pack.WriteList(w, rec.Finished, func(w *pack.Writer, b wire.Instance) { w.Uint(uint64(b)) })
	return w.Output()
}

func DecodeRecord(r *pack.Reader, id wire.TxID, value []byte) (*acceptor.Record, error) {
	r.Reset(value)
	r.Struct(5)
	rec := &acceptor.Record{Tx: id, MBal: readCompactBallot(r)}
	rec.Accepted = pack.ReadList(r, math.MaxInt, func(r *pack.Reader) wire.Accepted {
		extra := r.Struct(4)
		bal := readCompactBallot(r)
		return wire.Accepted{Bal: bal, Vote: wire.Vote{
			Instance: readInstance(r), Value: wire.Value(r.Uint(uint64(wire.ValueAborted))), Roster: readRoster(r), Origin: readOrigin(r, extra),
		}}
	})
	rec.Decision = wire.Decision{Outcome: wire.Outcome(r.Uint(uint64(wire.Aborted))), Roster: readRoster(r)}
	rec.Finished = pack.ReadList(r, wire.MaxBranches, readInstance)
	if err := r.Finish(); err != nil {
		return nil, fmt.Errorf("%w: the record of %v: %w", badgerdb.ErrDamaged, id, err)
	}
	return rec, nil
}

// writeCompactBallot writes ballot 0, by far the most common, as an empty array.
func writeCompactBallot(w *pack.Writer, b ballot.Ballot) {
	if b.IsZero() {
		w.Array(0)
		return
	}
	w.Array(4)
	w.Uint(b.Round)
	w.Uint(uint64(b.Epoch))
	w.Uint(uint64(b.Node))
	w.Uint(uint64(b.Boot))
}

func readCompactBallot(r *pack.Reader) ballot.Ballot {
	if r.List(4) == 0 {
		return ballot.Ballot{}
	}
	return ballot.Ballot{
		Round: r.Uint(math.MaxUint64), Epoch: uint16(r.Uint(math.MaxUint16)),
		Node: ballot.Acceptor(r.Uint(math.MaxUint8)), Boot: uint32(r.Uint(math.MaxUint32)),
	}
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
			Branch: readInstance(r), Resource: r.String(limit.Name), Store: readStore(r), Serial: r.Uint(math.MaxUint64), Origin: readOrigin(r, extra),
		}
	})
}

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
	return wire.Origin{Term: r.Uint(math.MaxUint64), Position: r.Uint(math.MaxUint64)}
}

func readInstance(r *pack.Reader) wire.Instance { return wire.Instance(r.Uint(math.MaxUint64)) }
func readStore(r *pack.Reader) wire.StoreID     { return wire.StoreID(r.Uint(math.MaxUint64)) }
