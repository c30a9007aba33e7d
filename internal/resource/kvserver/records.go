package kvserver

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The records, in msgpack:
//
//	kv       [format version, database identity]
//	b XID    [owner, [[key, value], ...]], while the branch is prepared
//	c KEY    the committed value
const (
	formatVersion = 1

	identityKey   = "kv"
	branchPrefix  = "b"
	counterPrefix = "c"
)

// A recordBatch is a batch with the means to encode its records.
type recordBatch struct {
	badgerdb.Batch
	w pack.Writer
}

func (r *recordBatch) add(w write) {
	key := []byte(branchPrefix + w.branch.xid)
	switch w.outcome {
	case wire.Undecided:
		r.w.Reset(make([]byte, 0, 64))
		r.w.Array(2)
		r.w.Uint(w.branch.owner)
		pack.WriteList(&r.w, w.branch.locks, func(w *pack.Writer, l *lock) { kvproto.WriteEntry(w, l.Entry) })
		r.Put(key, r.w.Output())
	case wire.Committed:
		for _, l := range w.branch.locks {
			r.w.Reset(nil)
			r.w.Int(l.Value)
			r.Put([]byte(counterPrefix+l.Key), r.w.Output())
		}
		r.Delete(key)
	case wire.Aborted:
		r.Delete(key)
	}
}

// load returns a server with the counters, the prepared branches and their locks.
func load(db *badgerdb.DB) (*server, error) {
	id, err := identify(db)
	if err != nil {
		return nil, err
	}
	s := &server{
		id:       id,
		counters: &counters{values: map[string]int64{}},
		wake:     make(chan struct{}, 1),
		branches: map[string]*branch{},
		locks:    map[string]*lock{},
	}
	err = readRecords(db, counterPrefix, func(key string, r *pack.Reader) {
		s.counters.set(kvproto.Entry{Key: key, Value: r.Int()})
	})
	if err != nil {
		return nil, err
	}
	return s, readRecords(db, branchPrefix, s.readBranch)
}

func (s *server) readBranch(xid string, r *pack.Reader) {
	defer r.Skip(r.Struct(2))
	b := &branch{xid: xid, owner: r.Uint(math.MaxUint64), state: prepared}
	for _, e := range pack.ReadList(r, maxKeys, kvproto.ReadEntry) {
		if s.locks[e.Key] != nil {
			r.Failf("key %q is locked twice", e.Key)
		}
		s.newLock(b, e)
	}
	s.branches[xid] = b
}

func readRecords(db *badgerdb.DB, prefix string, read func(name string, r *pack.Reader)) error {
	var r pack.Reader
	return db.Scan([]byte(prefix), func(key, value []byte) error {
		r.Reset(value)
		read(string(key[len(prefix):]), &r)
		if err := r.Finish(); err != nil {
			return fmt.Errorf("record %q is damaged: %w", key, err)
		}
		return nil
	})
}

// identify returns the database identity, and gives one to an empty database.
func identify(db *badgerdb.DB) (id wire.StoreID, err error) {
	found, err := db.Get([]byte(identityKey), func(value []byte) error {
		var r pack.Reader
		r.Reset(value)
		extra := r.Struct(2)
		if v := r.Uint(math.MaxUint64); v != formatVersion {
			r.Failf("the database has format version %d, and this program reads version %d", v, formatVersion)
		}
		id = wire.StoreID(r.Uint(math.MaxUint64))
		r.Skip(extra)
		return r.Finish()
	})
	if found || err != nil {
		return id, err
	}
	if err := db.Scan(nil, func(_, _ []byte) error { return errors.New("this is not a kv database") }); err != nil {
		return 0, err
	}
	id = wire.StoreID(1 + rand.Uint64N(math.MaxUint64))
	var b recordBatch
	b.w.Reset(nil)
	b.w.Array(2)
	b.w.Uint(formatVersion)
	b.w.Uint(uint64(id))
	b.Put([]byte(identityKey), b.w.Output())
	return id, db.Commit(&b.Batch)
}
