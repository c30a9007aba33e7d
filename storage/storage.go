// Package storage keeps a node's durable state in badger: who it is, which
// cluster it belongs to, and its acceptor's records.
//
// A record is open while its transaction may still need work, and closed after that. The
// node holds the open records in memory: it gets them from Live when it starts, and asks
// Closed for any other. Commit writes a batch of records with one sync. Closed records are
// deleted once their deadline is below the global garbage-collection watermark, which the
// node raises with Forget.
//
// The keys and values are laid out in package internal/node/storeformat.
package storage

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Errors for which a store must not vote.
var (
	// ErrDamaged says that the store may have lost something that it acknowledged.
	ErrDamaged = badgerdb.ErrDamaged
	// ErrNewerFormat says that a later version of this program wrote the store.
	ErrNewerFormat = badgerdb.ErrNewerFormat
)

// ErrFull says that the disk has too little free space to go on. The store is sound, and
// opens again once there is more.
var ErrFull = badgerdb.ErrFull

// maxState bounds the size of the node's state, in bytes.
const maxState = 240 << 10

// A Store is one node's disk. It is for one goroutine: the node gathers all that
// has arrived into one Commit. After any error the node must stop.
type Store struct {
	db *badgerdb.DB

	// mu keeps the caller's writes apart from those of the timer that deletes old records.
	mu         sync.Mutex
	meta       storeformat.Meta
	state      []byte
	progress   storeformat.Progress
	keep       func(*acceptor.Record) bool // as given to Spare
	collecting bool                        // the timer is set
	closed     bool

	open   map[wire.TxID]openRecord
	pages  *badgerdb.Pages    // lists the keys of the open records on disk
	live   []*acceptor.Record // the open records found by Open, until Live hands them over
	filter closedFilter

	// These are reused, so that a commit need not allocate them.
	batch    badgerdb.Batch
	buf, key []byte
	w        pack.Writer
	r        pack.Reader
}

// Open opens the store in dir, or makes one with a new random id. It counts the
// boot durably before it returns.
func Open(dir string) (*Store, error) {
	db, err := badgerdb.Open(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{db: db}
	if err := s.boot(); err != nil {
		return nil, errors.Join(fmt.Errorf("store %s: %w", dir, err), db.Close())
	}
	return s, nil
}

// boot reads the store's identity, or gives an empty store one, and counts this start.
func (s *Store) boot() error {
	found, err := s.db.Get([]byte{storeformat.KeyMeta}, func(value []byte) (err error) {
		s.meta, err = storeformat.DecodeMeta(&s.r, value)
		return err
	})
	if err != nil {
		return err
	}
	if !found {
		err := s.db.Scan(nil, func(_, _ []byte) error { return fmt.Errorf("%w: it holds data but no node's identity", ErrDamaged) })
		if err != nil {
			return err
		}
		for s.meta.ID == 0 {
			var id [8]byte
			rand.Read(id[:])
			s.meta.ID = wire.StoreID(binary.BigEndian.Uint64(id[:]))
		}
	}
	if err := s.load(); err != nil {
		return err
	}
	s.meta.Boot++
	s.stageMeta()
	return s.commit()
}

// load reads the progress, the node's state and the open records.
func (s *Store) load() error {
	s.progress.Swept = storeformat.AppendDeadline(nil, 0)
	_, err := s.db.Get([]byte{storeformat.KeyProgress}, func(value []byte) (err error) {
		s.progress, err = storeformat.DecodeProgress(&s.r, value)
		return err
	})
	if err != nil {
		return err
	}
	_, err = s.db.Get([]byte{storeformat.KeyState}, func(value []byte) error {
		s.state = bytes.Clone(value)
		return nil
	})
	if err != nil {
		return err
	}
	// Spare is not remembered across a restart, so deletion must revisit what it spared.
	// After this, every record below Swept is open, which lets the search for the filter's
	// last key stop there: the filter learns of those records when they close.
	s.reconsiderSpared()
	err = s.db.Descend(s.progress.Swept, []byte{storeformat.KeyRecord + 1}, func(key, _ []byte) (bool, error) {
		s.filter.lastKey = bytes.Clone(key)
		return false, nil
	})
	if err != nil {
		return err
	}
	return s.readPages()
}

func (s *Store) stageMeta() {
	s.batch.Put([]byte{storeformat.KeyMeta}, storeformat.EncodeMeta(&s.w, s.meta))
}

// Close closes the store.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	return s.db.Close()
}

// State returns the last state given to Commit or SaveState, or nil. It must not be modified.
func (s *Store) State() []byte { return s.state }

// Writes returns the write counter: how many times Commit has succeeded in the store's
// life. Nothing else adds to it, so an old copy of the store starts with less.
func (s *Store) Writes() uint64 { return s.progress.Writes }

// Space returns the bytes that the store takes on disk, and those that are free
// there. Any goroutine may call it, and it is cheap enough to call every second.
func (s *Store) Space() (used, free int64, err error) { return s.db.Space() }

// ID returns the store's id.
func (s *Store) ID() wire.StoreID { return s.meta.ID }

// Boot returns how many times the store has been opened.
func (s *Store) Boot() uint32 { return s.meta.Boot }
