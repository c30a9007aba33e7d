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
	// minCollect is how many old records even the smallest Commit considers for deletion.
	minCollect = 128
	// When no Commit has come for idlePause, the store considers idleCollect old records in
	// a write of its own.
	idleCollect = 1024
	idlePause   = 10 * time.Millisecond
)

// Forget raises the global garbage-collection watermark to floorMs; it never falls. Closed
// records whose deadline is below it are deleted, and open ones are deleted as they close.
// Forget itself writes nothing: the deletions join later commits, or go in small writes
// of their own when there are none.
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

// reconsiderSpared moves deletion back to the first spared record, so that each is judged again.
func (s *Store) reconsiderSpared() {
	p := &s.progress
	if len(p.Spared) > 0 && bytes.Compare(p.Spared, p.Swept) < 0 {
		p.Swept = p.Spared
	}
	p.Spared = nil
}

// spares reports whether a closed record below the watermark stays, and if so notes its key.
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

func (s *Store) belowWatermark(id wire.TxID) bool { return id.DeadlineMs() < s.progress.WatermarkMs }

// hasGarbage reports whether deletion has yet to reach the watermark.
func (s *Store) hasGarbage() bool {
	var watermark [storeformat.KeySize]byte
	return bytes.Compare(s.progress.Swept, storeformat.AppendDeadline(watermark[:0], s.progress.WatermarkMs)) < 0
}

// collect looks at up to limit records below the watermark and stages the deletion of the
// closed ones. It resumes where it last stopped, so it never scans the tombstones of
// earlier deletions.
func (s *Store) collect(limit int) error {
	if !s.hasGarbage() {
		return nil
	}
	watermark := storeformat.AppendDeadline(nil, s.progress.WatermarkMs)
	next := watermark
	err := s.db.Ascend(s.progress.Swept, watermark, func(key, value []byte) (bool, error) {
		key = bytes.Clone(key)
		if limit == 0 {
			next = key
			return false, nil
		}
		limit--
		if err := s.discard(key, value); err != nil {
			return false, err
		}
		return true, s.commitIfFull()
	})
	if err == nil {
		s.progress.Swept = next
	}
	return err
}

// collectLater sets a timer that keeps deletion going on an idle store. The timer sets
// itself again for as long as there is garbage.
func (s *Store) collectLater() {
	if s.collecting || !s.hasGarbage() {
		return
	}
	s.collecting = true
	writes := s.progress.Writes
	time.AfterFunc(idlePause, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.collecting = false
		if s.closed || !s.hasGarbage() {
			return
		}
		if idle := s.progress.Writes == writes; idle {
			// An error has no caller to go to. The next Commit meets it too, and reports it.
			if err := s.collect(idleCollect); err != nil {
				return
			}
			if err := s.commit(); err != nil {
				return
			}
		}
		s.collectLater()
	})
}
