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
	if id.Cluster != s.meta.Cluster || s.filter.neverClosed(id, s.key) {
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
// initiator, counter, timeout and caller. Closed records below the watermark given to
// Forget are left out. Fewer than limit means that there are no more.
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
	for _, key := range s.openBelowWatermark(high, limit-len(records)) {
		rec, err := s.readOpen(storeformat.ParseKey(key, s.meta.Cluster), key)
		if err != nil {
			return nil, err
		}
		records = append(records, rec)
	}
	return records, nil
}

// openBelowWatermark returns the greatest keys below high of the open records that are
// below the watermark. It finds them in memory, because on disk they lie among the
// tombstones of deleted records, which are slow to scan.
func (s *Store) openBelowWatermark(high []byte, limit int) (keys [][]byte) {
	if limit == 0 {
		return nil
	}
	for id := range s.open {
		s.key = storeformat.AppendKey(s.key[:0], id)
		if s.belowWatermark(id) && bytes.Compare(s.key, high) < 0 {
			keys = append(keys, bytes.Clone(s.key))
		}
	}
	slices.SortFunc(keys, func(a, b []byte) int { return bytes.Compare(b, a) })
	return keys[:min(limit, len(keys))]
}

// finishAll completes a closed record that was read from disk. A commit without a fault is
// not written again when it finishes, so if the stored record does not look closed, every
// branch on its roster has finished.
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
		err = errMissing(id)
	}
	return rec, err
}

func errMissing(id wire.TxID) error {
	return fmt.Errorf("%w: the record of %v is missing", ErrDamaged, id)
}
