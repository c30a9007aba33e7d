package storage

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Closed returns the record of a transaction that is not open, or nil.
func (s *Store) Closed(id wire.TxID) (*acceptor.Record, error) {
	s.key = storeformat.AppendKey(s.key[:0], id)
	if id.Cluster != s.meta.Cluster || s.fresh.neverClosed(id, s.key) {
		return nil, nil
	}
	if _, open := s.open[id]; open {
		return nil, nil
	}
	rec, err := s.read(id, s.key)
	if rec != nil {
		finishAll(rec)
	}
	return rec, err
}

// Scan returns up to limit records, open and closed, from just below before
// downwards; the zero id starts at the top. Ids are ordered by deadline, epoch,
// initiator, counter, timeout and caller. Closed records below the floor are left
// out. Fewer than limit means that there are no more.
func (s *Store) Scan(before wire.TxID, limit int) (records []*acceptor.Record, err error) {
	if limit <= 0 {
		return nil, nil
	}
	high := []byte{storeformat.KeyRecord + 1}
	if before != (wire.TxID{}) {
		high = storeformat.AppendKey(nil, before)
	}
	err = s.db.Descend(storeformat.AppendDeadline(nil, s.progress.WatermarkMs), high, func(key, value []byte) (bool, error) {
		rec, err := storeformat.DecodeRecord(&s.r, storeformat.ParseKey(key, s.meta.Cluster), value)
		if err != nil {
			return false, err
		}
		if _, open := s.open[rec.Tx]; !open {
			finishAll(rec)
		}
		records = append(records, rec)
		return len(records) < limit, nil
	})
	if err != nil {
		return nil, err
	}
	for _, key := range s.openBelowFloor(high, limit-len(records)) {
		rec, err := s.readOpen(storeformat.ParseKey(key, s.meta.Cluster), key)
		if err != nil {
			return nil, err
		}
		records = append(records, rec)
	}
	return records, nil
}

// openBelowFloor returns the greatest such keys below high. On disk they lie among
// tombstones.
func (s *Store) openBelowFloor(high []byte, limit int) (keys [][]byte) {
	if limit == 0 {
		return nil
	}
	for id := range s.open {
		if s.key = storeformat.AppendKey(s.key[:0], id); s.belowFloor(id) && bytes.Compare(s.key, high) < 0 {
			keys = append(keys, bytes.Clone(s.key))
		}
	}
	slices.SortFunc(keys, func(a, b []byte) int { return bytes.Compare(b, a) })
	return keys[:min(limit, len(keys))]
}

// finishAll makes a record that has left the pages say why it is closed.
func finishAll(rec *acceptor.Record) {
	if rec.Closed() {
		return
	}
	for _, a := range rec.Accepted {
		for _, m := range a.Vote.Roster {
			rec.Finish(m.Branch)
		}
	}
}

func (s *Store) read(id wire.TxID, key []byte) (rec *acceptor.Record, err error) {
	_, err = s.db.Get(key, func(value []byte) (err error) {
		rec, err = storeformat.DecodeRecord(&s.r, id, value)
		return err
	})
	return rec, err
}

func (s *Store) readOpen(id wire.TxID, key []byte) (*acceptor.Record, error) {
	rec, err := s.read(id, key)
	if err == nil && rec == nil {
		err = missing(id)
	}
	return rec, err
}

func missing(id wire.TxID) error {
	return fmt.Errorf("%w: the record of %v is missing", ErrDamaged, id)
}
