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
	votes int // what ballotZeroVotes returned when the record was last written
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
	if err := s.checkCommit(records, state); err != nil {
		return err
	}
	// Each commit may delete more records than it writes, so deletion keeps up with any load.
	if err := s.collect(minCollect + 2*len(records)); err != nil {
		return err
	}
	for _, rec := range records {
		if err := s.commitIfFull(); err != nil {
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
	if err := s.checkCommit(nil, state); err != nil {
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

// checkCommit checks a Commit's arguments, and takes the cluster from the first record.
func (s *Store) checkCommit(records []*acceptor.Record, state []byte) error {
	if len(state) > maxState {
		return fmt.Errorf("a state of %d bytes is over the limit of %d", len(state), maxState)
	}
	cluster := s.meta.Cluster
	for _, rec := range records {
		cluster = cmp.Or(cluster, rec.Tx.Cluster)
		if rec.Tx.Cluster != cluster {
			return fmt.Errorf("%v does not belong in a store of cluster %v", rec.Tx, cluster)
		}
	}
	if cluster != s.meta.Cluster {
		s.meta.Cluster = cluster
		s.stageMeta()
	}
	return nil
}

// commitIfFull writes what is staged, if one badger transaction can take no more.
func (s *Store) commitIfFull() error {
	if s.batch.Full() || s.pages.Full() {
		return s.commit()
	}
	return nil
}

// stage adds to the batch whatever a record's change requires, which may be nothing.
func (s *Store) stage(rec *acceptor.Record) {
	was, wasOpen := s.open[rec.Tx]
	closed := rec.Closed()
	votes := ballotZeroVotes(rec)
	if closed {
		s.filter.add(rec.Tx)
		if wasOpen {
			delete(s.open, rec.Tx)
			s.pages.Drop(was.page)
		}
		if s.belowWatermark(rec.Tx) && !s.spares(rec, storeformat.AppendKey(nil, rec.Tx)) {
			// collect may have passed this key while the record was open, and will not return.
			s.batch.Delete(storeformat.AppendKey(nil, rec.Tx))
			return
		}
		if wasOpen && votes >= 0 && votes == was.votes {
			// This is the usual end of a commit: only Finished has changed. A record that is on
			// no page is read as finished, so it need not be written again.
			return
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

// commit syncs the batch as one badger transaction, with the pages and the progress. So a
// new record is never durable without its place on a page, nor a deletion without the
// watermark that explains why the record is gone.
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
		if err != nil {
			return false, err
		}
		if rec == nil {
			// A page can outlast one of its records, but only the watermark excuses a deletion.
			if s.belowWatermark(id) {
				return false, nil
			}
			return false, errMissing(id)
		}
		if _, onEarlierPage := s.open[id]; onEarlierPage || rec.Closed() {
			return false, nil
		}
		s.open[id] = openRecord{page, ballotZeroVotes(rec)}
		s.live = append(s.live, rec)
		return true, nil
	})
	return err
}

// Live returns the records that were open when Open was called. Later calls return nil.
// A commit that finished shortly before a restart may be among them again, because its
// page lasts until the page's other records have closed too.
func (s *Store) Live() []*acceptor.Record {
	live := s.live
	s.live = nil
	return live
}
