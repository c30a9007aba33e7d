package storage

import (
	"bytes"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	minCollect  = 128  // records that even the smallest Commit looks at
	idleCollect = 1024 // records for each write that only deletes
	idlePause   = 10 * time.Millisecond
)

// Forget lets closed records vanish whose deadline is below floorMs, and open ones
// as they close. The floor never falls. Forget itself writes nothing: the deletions
// ride on later commits, or go in small writes of their own when there are none.
func (s *Store) Forget(floorMs int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.progress.WatermarkMs = max(s.progress.WatermarkMs, floorMs)
	s.collectLater()
}

// Spare exempts from Forget the records that keep accepts, in place of those of an
// earlier call. It is not remembered: after Open, call it before the first Commit. keep
// may be nil, and otherwise must be safe to call from another goroutine.
func (s *Store) Spare(keep func(*acceptor.Record) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keep = keep
	s.reconsiderSpared()
}

// reconsiderSpared has the deletion pass over the spared records once more.
func (s *Store) reconsiderSpared() {
	p := &s.progress
	if len(p.Spared) > 0 && bytes.Compare(p.Spared, p.Swept) < 0 {
		p.Swept = p.Spared
	}
	p.Spared = nil
}

// spares reports whether a closed record below the floor stays, and if so notes its key.
func (s *Store) spares(rec *acceptor.Record, key []byte) bool {
	if s.keep == nil || !s.keep(rec) {
		return false
	}
	if len(s.progress.Spared) == 0 || bytes.Compare(key, s.progress.Spared) < 0 {
		s.progress.Spared = bytes.Clone(key)
	}
	return true
}

// discard stages the deletion of a stored record, unless it is open or spared.
func (s *Store) discard(key, value []byte) error {
	id := storeformat.ParseKey(key, s.meta.Cluster)
	if _, open := s.open[id]; open {
		return nil
	}
	if s.keep != nil {
		var r pack.Reader // the store's own is in use by reads, which do not take the lock
		if rec, err := storeformat.DecodeRecord(&r, id, value); err != nil || s.spares(rec, key) {
			return err
		}
	}
	s.batch.Delete(key)
	return nil
}

func (s *Store) belowFloor(id wire.TxID) bool { return id.DeadlineMs() < s.progress.WatermarkMs }

func (s *Store) hasGarbage() bool {
	var floor [storeformat.KeySize]byte
	return bytes.Compare(s.progress.Swept, storeformat.AppendDeadline(floor[:0], s.progress.WatermarkMs)) < 0
}

// collect looks at up to limit records below the floor and stages the deletion of the
// closed ones. It goes on from where it stopped, so it meets no old tombstone.
func (s *Store) collect(limit int) error {
	if !s.hasGarbage() {
		return nil
	}
	floor := storeformat.AppendDeadline(nil, s.progress.WatermarkMs)
	next := floor
	err := s.db.Ascend(s.progress.Swept, floor, func(key, value []byte) (bool, error) {
		if key = bytes.Clone(key); limit == 0 {
			next = key
			return false, nil
		}
		limit--
		if err := s.discard(key, value); err != nil {
			return false, err
		}
		return true, s.makeRoom()
	})
	if err == nil {
		s.progress.Swept = next
	}
	return err
}

// collectLater collects for as long as there is garbage, whenever a pause has passed
// without a Commit.
func (s *Store) collectLater() {
	if s.collecting || !s.hasGarbage() {
		return
	}
	s.collecting = true
	writes := s.progress.Writes
	time.AfterFunc(idlePause, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.collecting = false; s.closed || !s.hasGarbage() {
			return
		}
		// The next Commit meets the same error, and reports it.
		if s.progress.Writes == writes && (s.collect(idleCollect) != nil || s.commit() != nil) {
			return
		}
		s.collectLater()
	})
}
