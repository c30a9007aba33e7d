package coordinator

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/paxoscommit/paxoscommit/internal/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

var tagKey = []byte("tag")

// A commitLog holds a record for each commit that its application has not
// acknowledged in full. That record stays even after a sweep has finished the
// branches, because the application may still ask.
type commitLog struct {
	db       *badgerdb.DB
	tag      wire.Tag // marks the branches that this log speaks for
	counters *telemetry.Counters

	batch   badgerdb.Batch
	records int64 // in batch
	forced  bool  // one of them is
	err     error // final
}

func openLog(dir string, counters *telemetry.Counters) (*commitLog, error) {
	db, err := badgerdb.Open(dir)
	if err != nil {
		return nil, err
	}
	l := &commitLog{db: db, counters: counters}
	tag, found := l.read(tagKey)
	if !found && l.err == nil {
		tag = rand.Uint64N(1 << 48)
		l.batch.Put(tagKey, binary.AppendUvarint(nil, tag))
		l.err = db.Commit(&l.batch)
	}
	if l.err != nil {
		return nil, errors.Join(l.err, db.Close())
	}
	l.tag = wire.Tag(tag)
	return l, nil
}

func (l *commitLog) close() error {
	l.write()
	return errors.Join(l.err, l.db.Close())
}

func key(id wire.TxID) []byte {
	k := binary.BigEndian.AppendUint64(make([]byte, 0, 16), uint64(id.Initiator))
	return binary.BigEndian.AppendUint64(k, id.Counter)
}

// append takes the record of an effect. One that is not forced waits for company.
func (l *commitLog) append(id wire.TxID, e twopc.Effect) {
	switch e.Log {
	case twopc.CommitRecord:
		l.batch.Put(key(id), binary.AppendUvarint(nil, uint64(e.To)))
	case twopc.EndRecord:
		l.batch.Delete(key(id))
	default:
		return
	}
	l.records, l.forced = l.records+1, l.forced || e.Force
	if l.batch.Full() {
		l.write()
	}
}

// sync returns nil once every forced record is on disk.
func (l *commitLog) sync() error {
	if l.forced {
		l.write()
	}
	return l.err
}

func (l *commitLog) write() {
	if l.err != nil || l.records == 0 {
		return
	}
	if err := l.db.Commit(&l.batch); err != nil {
		l.err = fmt.Errorf("writing the log: %w", err)
	}
	l.counters.Syncs.Add(1)
	l.counters.Records.Add(l.records)
	l.records, l.forced = 0, false
}

// committed returns the participants of a commit that is on disk.
func (l *commitLog) committed(id wire.TxID) (twopc.Set, bool) {
	participants, found := l.read(key(id))
	return twopc.Set(participants), found
}

// read sets err if it fails, so that no sync lets a wrong "not found" out.
func (l *commitLog) read(key []byte) (value uint64, found bool) {
	found, err := l.db.Get(key, func(data []byte) error {
		var n int
		if value, n = binary.Uvarint(data); n <= 0 || n != len(data) {
			return fmt.Errorf("the record %x is damaged", key)
		}
		return nil
	})
	if err != nil && l.err == nil {
		l.err = fmt.Errorf("reading the log: %w", err)
	}
	return value, found
}
