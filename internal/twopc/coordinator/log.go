package coordinator

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

var tagKey = []byte("tag")

// A commit record is a session, a counter and the participants, on a page.
const (
	pagePrefix = 'p'
	recordSize = 3 * 8
)

type recordKey struct {
	session wire.Incarnation
	counter uint64
}

type record struct {
	participants twopc.Set
	page         *badgerdb.Page
}

// A commitLog holds a record for each commit that its application has not
// acknowledged in full. That record stays even after a sweep has finished the
// branches, because the application may still ask.
type commitLog struct {
	db       *badgerdb.DB
	tag      wire.Tag // marks the branches that this log speaks for
	counters *telemetry.Counters

	records map[recordKey]record
	pages   *badgerdb.Pages
	batch   badgerdb.Batch
	forced  int64 // records that wait for a sync
	err     error // the first failure, after which nothing more is written
}

func openLog(dir string, counters *telemetry.Counters) (*commitLog, error) {
	db, err := badgerdb.Open(dir)
	if err != nil {
		return nil, err
	}
	l := &commitLog{db: db, counters: counters, records: map[recordKey]record{}}
	tag, found := l.read(tagKey)
	if !found && l.err == nil {
		tag = rand.Uint64N(1 << 48)
		l.batch.Put(tagKey, binary.AppendUvarint(nil, tag))
		l.err = db.Commit(&l.batch)
	}
	if l.err == nil {
		l.pages, l.err = badgerdb.OpenPages(db, pagePrefix, recordSize, l.load)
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

func (l *commitLog) load(item []byte, page *badgerdb.Page) (bool, error) {
	field := func(i int) uint64 { return binary.BigEndian.Uint64(item[8*i:]) }
	l.records[recordKey{wire.Incarnation(field(0)), field(1)}] = record{twopc.Set(field(2)), page}
	return true, nil
}

// append adds the record that an effect asks for. One that is not forced is written with the
// next that is, or when the pages are full.
func (l *commitLog) append(id wire.TxID, e twopc.Effect) {
	key := recordKey{id.Initiator, id.Counter}
	switch e.Log {
	case twopc.CommitRecord:
		var item [recordSize]byte
		for i, field := range [...]uint64{uint64(key.session), key.counter, uint64(e.To)} {
			binary.BigEndian.PutUint64(item[8*i:], field)
		}
		l.records[key] = record{e.To, l.pages.Add(item[:])}
	case twopc.EndRecord:
		if r, found := l.records[key]; found {
			delete(l.records, key)
			l.pages.Drop(r.page)
		}
	default:
	}
	if e.Force {
		l.forced++
	}
	if l.pages.Full() {
		l.write()
	}
}

// sync returns nil once every forced record is on disk.
func (l *commitLog) sync() error {
	if l.forced > 0 {
		l.write()
	}
	return l.err
}

func (l *commitLog) write() {
	if l.err != nil {
		return
	}
	l.pages.Flush(&l.batch)
	if err := l.db.Commit(&l.batch); err != nil {
		l.err = fmt.Errorf("writing the log: %w", err)
	}
	l.counters.Syncs.Add(1)
	l.counters.Records.Add(l.forced)
	l.forced = 0
}

// committed returns the participants of a commit that is logged.
func (l *commitLog) committed(id wire.TxID) (twopc.Set, bool) {
	r, found := l.records[recordKey{id.Initiator, id.Counter}]
	return r.participants, found
}

// read returns a stored number. If it fails it sets l.err, so every later sync fails too and
// no answer that rests on a wrong "not found" can leave the process.
func (l *commitLog) read(key []byte) (value uint64, found bool) {
	found, err := l.db.Get(key, func(data []byte) error {
		var n int
		value, n = binary.Uvarint(data)
		if n <= 0 || n != len(data) {
			return fmt.Errorf("the record %x is damaged", key)
		}
		return nil
	})
	if err != nil && l.err == nil {
		l.err = fmt.Errorf("reading the log: %w", err)
	}
	return value, found
}
