package storage

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An openRecord is a stored record that is not closed.
type openRecord struct {
	page  *badgerdb.Page
	votes int // as ballotZeroVotes gave when it was written
}

// ballotZeroVotes counts the votes of a record that no recovery has touched, and
// is -1 for any other. Such a record only gains votes, so an equal count means that
// nothing but Finished has changed.
func ballotZeroVotes(rec *acceptor.Record) int {
	recovered := func(a wire.Accepted) bool { return !a.Bal.IsZero() }
	if !rec.MBal.IsZero() || rec.Decision.Outcome != wire.Undecided || slices.ContainsFunc(rec.Accepted, recovered) {
		return -1
	}
	return len(rec.Accepted)
}

// Commit writes the records, which are all of one cluster, and the state unless it
// is nil. It returns once they are synced. That is one badger transaction, unless
// there are thousands of records; each is atomic either way, and the state is never
// durable before them.
func (s *Store) Commit(records []*acceptor.Record, state []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.admit(records, state); err != nil {
		return err
	}
	// Deleting more than is written keeps up with any load.
	if err := s.collect(minCollect + 2*len(records)); err != nil {
		return err
	}
	for _, rec := range records {
		if err := s.makeRoom(); err != nil {
			return err
		}
		s.stage(rec)
	}
	s.stageState(state)
	s.progress.Writes++
	return s.commit()
}

// SaveState is a Commit of the state alone that does not add to Writes.
func (s *Store) SaveState(state []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.admit(nil, state); err != nil {
		return err
	}
	s.stageState(state)
	return s.commit()
}

func (s *Store) stageState(state []byte) {
	if state != nil {
		s.state = bytes.Clone(state)
		s.batch.Put([]byte{storeformat.KeyState}, s.state)
	}
}

// admit checks a Commit's arguments, and takes the cluster from the first record.
func (s *Store) admit(records []*acceptor.Record, state []byte) error {
	if len(state) > maxState {
		return fmt.Errorf("a state of %d bytes is over the limit of %d", len(state), maxState)
	}
	cluster := s.meta.Cluster
	for _, rec := range records {
		if cluster = cmp.Or(cluster, rec.Tx.Cluster); rec.Tx.Cluster != cluster {
			return fmt.Errorf("%v does not belong in a store of cluster %v", rec.Tx, cluster)
		}
	}
	if cluster != s.meta.Cluster {
		s.meta.Cluster = cluster
		s.stageMeta()
	}
	return nil
}

func (s *Store) makeRoom() error {
	if s.batch.Full() || s.pages.Full() {
		return s.commit()
	}
	return nil
}

func (s *Store) stage(rec *acceptor.Record) {
	was, wasOpen := s.open[rec.Tx]
	closed, votes := rec.Closed(), ballotZeroVotes(rec)
	if closed {
		s.fresh.close(rec.Tx)
		if wasOpen {
			delete(s.open, rec.Tx)
			s.pages.Drop(was.page)
		}
		if s.belowFloor(rec.Tx) && !s.spares(rec, storeformat.AppendKey(nil, rec.Tx)) {
			s.batch.Delete(storeformat.AppendKey(nil, rec.Tx)) // collect may have passed it
			return
		}
		if wasOpen && votes >= 0 && votes == was.votes {
			return // the usual end of a commit, which leaving the pages says in full
		}
	}

	// Badger keeps the slices until the commit, so they share one growing buffer.
	start := len(s.buf)
	s.buf = storeformat.AppendRecord(&s.w, storeformat.AppendKey(s.buf, rec.Tx), rec)
	key, value := s.buf[start:start+storeformat.KeySize], s.buf[start+storeformat.KeySize:]
	s.batch.Put(key, value)
	if !closed {
		if !wasOpen {
			was.page = s.pages.Add(key)
		}
		s.open[rec.Tx] = openRecord{was.page, votes}
	}
}

// commit writes each new record together with its place on a page, and each
// deletion together with the floor that explains it.
func (s *Store) commit() error {
	s.pages.Flush(&s.batch)
	start := len(s.buf)
	s.buf = storeformat.AppendProgress(&s.w, append(s.buf, storeformat.KeyProgress), s.progress)
	s.batch.Put(s.buf[start:start+1], s.buf[start+1:])
	s.buf = s.buf[:0]
	return s.db.Commit(&s.batch)
}

// readPages finds the records that are open.
func (s *Store) readPages() (err error) {
	s.open = make(map[wire.TxID]openRecord)
	s.pages, err = badgerdb.OpenPages(s.db, storeformat.KeyPage, storeformat.KeySize, func(key []byte, page *badgerdb.Page) (bool, error) {
		id := storeformat.ParseKey(key, s.meta.Cluster)
		rec, err := s.read(id, key)
		if err == nil && rec == nil && !s.belowFloor(id) {
			err = missing(id)
		}
		if _, twice := s.open[id]; rec == nil || err != nil || twice || rec.Closed() {
			return false, err
		}
		s.open[id], s.live = openRecord{page, ballotZeroVotes(rec)}, append(s.live, rec)
		return true, nil
	})
	return err
}

// Live returns, once, the records that were open when the store was. After a
// restart, a commit that had closed lately may be among them again.
func (s *Store) Live() []*acceptor.Record {
	live := s.live
	s.live = nil
	return live
}
