package storage

import (
	"fmt"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/badgerdb"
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
	if !rec.MBal.IsZero() || rec.Decision.Outcome != wire.Undecided {
		return -1
	}
	return len(rec.Accepted)
}

// Commit writes the records and returns once they are synced. That is one badger
// transaction, unless there are thousands; each record is atomic either way.
func (s *Store) Commit(records []*acceptor.Record) error {
	for _, rec := range records {
		if s.batch.Full() || s.pages.Full() {
			if err := s.commit(); err != nil {
				return err
			}
		}
		s.stage(rec)
	}
	return s.commit()
}

func (s *Store) stage(rec *acceptor.Record) {
	was, wasOpen := s.open[rec.Tx]
	closed, votes := rec.Closed(), ballotZeroVotes(rec)
	if closed {
		s.fresh.close(rec.Tx)
	}
	if closed && wasOpen {
		delete(s.open, rec.Tx)
		s.pages.Drop(was.page)
		if votes >= 0 && votes == was.votes {
			return // the usual end of a commit, which leaving the pages says in full
		}
	}

	// Badger keeps the slices until the commit, so they share one growing buffer.
	start := len(s.buf)
	s.buf = appendRecord(&s.w, appendKey(s.buf, rec.Tx), rec)
	key, value := s.buf[start:start+keySize], s.buf[start+keySize:]
	s.batch.Put(key, value)
	if !closed {
		if !wasOpen {
			was.page = s.pages.Add(key)
		}
		s.open[rec.Tx] = openRecord{was.page, votes}
	}
}

// commit writes each new record together with its place on a page.
func (s *Store) commit() error {
	s.pages.Flush(&s.batch)
	s.buf = s.buf[:0]
	return s.db.Commit(&s.batch)
}

// readPages finds the records that are open.
func (s *Store) readPages() (err error) {
	s.open = make(map[wire.TxID]openRecord)
	s.pages, err = badgerdb.OpenPages(s.db, keyPage, keySize, func(key []byte, page *badgerdb.Page) (bool, error) {
		id := parseKey(key, s.cluster)
		rec, err := s.read(id, key)
		if err == nil && rec == nil {
			err = fmt.Errorf("the record of %v is missing", id)
		}
		if _, twice := s.open[id]; err != nil || twice || rec.Closed() {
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

// Closed returns the record of a transaction that is not open, or nil.
func (s *Store) Closed(id wire.TxID) (*acceptor.Record, error) {
	s.key = appendKey(s.key[:0], id)
	if s.fresh.neverClosed(id, s.key) {
		return nil, nil
	}
	if _, open := s.open[id]; open {
		return nil, nil
	}
	rec, err := s.read(id, s.key)
	if rec != nil && !rec.Closed() {
		for _, a := range rec.Accepted {
			for _, m := range a.Vote.Roster {
				rec.Finish(m.Branch)
			}
		}
	}
	return rec, err
}

func (s *Store) read(id wire.TxID, key []byte) (rec *acceptor.Record, err error) {
	_, err = s.db.Get(key, func(value []byte) (err error) {
		rec, err = decodeRecord(&s.r, id, value)
		return err
	})
	return rec, err
}
