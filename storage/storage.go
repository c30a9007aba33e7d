// Package storage keeps a node's durable state in badger: who it is, which
// cluster it belongs to, and its acceptor's records.
package storage

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/pack"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Store is one node's disk. It is for one goroutine: the node gathers all that
// has arrived into one Commit. After any error the node must stop.
type Store struct {
	db      *badgerdb.DB
	meta    meta
	cluster wire.Tag

	open  map[wire.TxID]openRecord
	pages *badgerdb.Pages // lists the keys of open
	live  []*acceptor.Record
	fresh freshness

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

func (s *Store) boot() error {
	found, err := s.db.Get([]byte{keyMeta}, func(value []byte) (err error) {
		s.meta, err = decodeMeta(&s.r, value)
		return err
	})
	if err != nil {
		return err
	}
	if !found {
		err := s.db.Scan(nil, func(_, _ []byte) error { return errors.New("it holds data but no node's identity") })
		if err != nil {
			return err
		}
		for s.meta.id == 0 {
			var id [8]byte
			rand.Read(id[:])
			s.meta.id = wire.StoreID(binary.BigEndian.Uint64(id[:]))
		}
	}
	if s.fresh.lastKey, err = s.db.LastKey(keyRecord); err != nil {
		return err
	}
	s.meta.boot++
	if err := s.SetFounding(s.meta.founding); err != nil {
		return err
	}
	return s.readPages()
}

// Close closes the store.
func (s *Store) Close() error { return s.db.Close() }

// ID returns the store's id.
func (s *Store) ID() wire.StoreID { return s.meta.id }

// Boot returns how many times the store has been opened.
func (s *Store) Boot() uint32 { return s.meta.boot }

// Founding returns what the store knows of its cluster's founders.
func (s *Store) Founding() wire.Founding { return s.meta.founding }

// SetFounding records the cluster's founders durably.
func (s *Store) SetFounding(f wire.Founding) error {
	s.meta.founding, s.cluster = f, wire.FirstMembership(f.Founders).Cluster
	s.batch.Put([]byte{keyMeta}, encodeMeta(&s.w, s.meta))
	return s.db.Commit(&s.batch)
}
