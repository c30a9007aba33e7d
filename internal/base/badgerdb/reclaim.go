package badgerdb

import (
	"errors"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"
)

// Badger frees the space of a deleted key only when a compaction brings the key and its
// tombstone together, and it compacts only as writes push it to. A node that is short of space
// refuses the work that would cause those writes. So the database then compacts by itself.
//
// It uses only ordinary commits and compactions, within the space that MinFree keeps for them.
// It can therefore be killed at any moment, as at any other time.

const (
	// A pass rewrites every table, so it is followed by a pause of reclaimRest times its length.
	reclaimRest = 4
	// A pass that frees reclaimGain is followed by another, since a compaction keeps the
	// tombstones that a reader may still need.
	reclaimGain = 1 << 20

	// Padding is written in batches of paddingKeys values. It always has the same keys, so a
	// compaction leaves only the last batch.
	paddingKeys = 8
	paddingSize = BlockSize / 2
	// paddingRoom is what a table of padding adds to the need for free space: once to be
	// written, and once to be compacted. MinFree already allows for its log.
	paddingRoom = 2 * closeFree
)

// reclaimPeriod is how often the free space is looked at. It is a variable for tests.
var reclaimPeriod = time.Second

var errClosing = errors.New("the database is closing")

// reclaimSpace runs until the database closes or fails.
func (d *DB) reclaimSpace() {
	for pause := reclaimPeriod; d.sleep(pause) == nil; {
		pause = reclaimPeriod
		if !d.hasGarbage.Load() {
			continue
		}
		before, free, err := d.Space()
		if err != nil || free >= before+Reserve {
			continue
		}
		d.hasGarbage.Store(false)
		began := time.Now()
		// An error that matters also fails the next commit, which reports it.
		err = d.halt.on(recoverPanics(d.compactAll))
		pause += reclaimRest * time.Since(began)
		if after, _, spaceErr := d.Space(); err != nil || spaceErr != nil || after <= before-reclaimGain {
			d.hasGarbage.Store(true)
		}
	}
}

// compactAll moves all that has been written to the last level, where tombstones are dropped.
// Badger leaves the first level alone while no other has tables, unless it is overfull, so a
// small database takes several rounds.
func (d *DB) compactAll() error {
	for range d.db.Opts().NumLevelZeroTables + 1 {
		// With no space for padding, compacting the tables alone may make some.
		flushErr := d.flushLog()
		if flushErr != nil && !errors.Is(flushErr, ErrFull) {
			return flushErr
		}
		if err := checkFreeSpace(d.dir, d.tableBytes()); err != nil {
			return err
		}
		if err := d.flatten(); err != nil {
			return err
		}
		d.tables.poll() // lets badger delete the old tables
		hasTables := func(l badger.LevelInfo) bool { return l.NumTables > 0 }
		if flushErr != nil || slices.ContainsFunc(d.db.Levels()[1:], hasTables) {
			return flushErr
		}
	}
	return nil
}

func (d *DB) flatten() error {
	return d.halt.on(d.halt.await(func() error { return d.db.Flatten(1) }))
}

// flushLog has badger turn the current log into a table. Badger has no call for that, so the
// log is filled up with padding.
func (d *DB) flushLog() error {
	if err := checkSpareSpace(d.dir, d.tableBytes(), paddingRoom); err != nil {
		return err
	}
	padding := make([]byte, paddingSize)
	log, version := d.position()
	for current := log; current == log; current, _ = d.position() {
		var b Batch
		// With both the lowest key and the highest, the table overlaps all others, so none
		// is left out of the compaction.
		b.Delete(firstKey)
		for i := range byte(paddingKeys) {
			b.Put(append(slices.Clip(lastKey), i), padding)
		}
		if err := d.commit(&b); err != nil {
			return err
		}
		// A compaction keeps all that the watcher's iterator might read, so that must be recent.
		d.tables.poll()
	}
	for d.lastVersionInTables() < version {
		if err := d.sleep(10 * time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// position returns the current log's number, and the version of the last commit.
func (d *DB) position() (log, version uint64) {
	d.writing.Lock()
	defer d.writing.Unlock()
	return d.log, d.version
}

func (d *DB) lastVersionInTables() (version uint64) {
	for _, t := range d.db.Tables() {
		version = max(version, t.MaxVersion)
	}
	return version
}

// sleep returns an error if the database closes or fails first.
func (d *DB) sleep(pause time.Duration) error {
	select {
	case <-time.After(pause):
		return d.tables.err()
	case <-d.closing:
		return errClosing
	}
}
