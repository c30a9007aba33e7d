// Package badgerdb opens badger as a commit log needs it: every write synced, small
// files, little memory, and no silent loss.
//
// Badger numbers its transactions, and calls the number a version. Before badger
// may touch a directory, Open reads all of it: each table that the MANIFEST names
// must pass its checksums, and the logs must go on from the tables' last version,
// without a gap, to at least the version in the file ACKNOWLEDGED. A directory that
// fails is left as it was found. Damage that is met while the database runs ends
// its commits, and leaves a file DAMAGED that Open refuses.
//
// Two cases escape. After a power cut ACKNOWLEDGED may lag by as long as the kernel
// delays writing (30 s on Linux), and damage to the log of that time looks like its
// end. And a compaction's inputs are verified just after it, so one that copies
// damage is caught only if the database stays open for another moment.
package badgerdb

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// memTableSize is part of the format: a crashed store does not reopen with a
// smaller one. Badger also keeps up to eight buffers of about this size for building
// tables, and has them all in use once old keys are being deleted.
const memTableSize = 4 << 20

// BlockSize should exceed every usual value. Badger builds a block that a value overflows
// at three times the size, and the buffers that it keeps never shrink.
const BlockSize = 32 << 10

var blockSize = BlockSize // each table records its own, so tests may lower it

// A DB has one writer. Reads wait for a commit in flight, so owners keep what is
// live in memory.
type DB struct {
	db     *badger.DB
	dir    string // as the kernel names it
	unlock func()
	ack    *os.File
	tables *tableWatcher

	version uint64
	// failed is final: after a failed sync badger serves data that is not on disk.
	failed error

	nextLog    string // the path that badger will give it
	closing    chan struct{}
	reclaiming sync.WaitGroup
	closeOnce  sync.Once
}

// Open opens or creates the database in dir. It needs no help after a kill -9.
func Open(dir string) (_ *DB, err error) {
	d := new(DB)
	if d.dir, err = makeDir(dir); err != nil {
		return nil, err
	}
	if d.unlock, err = lockDir(dir); err != nil {
		return nil, err
	}
	if err := d.open(); err != nil {
		d.unlock()
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	return d, nil
}

func (d *DB) open() error {
	found, err := inspect(d.dir)
	if err != nil {
		return err
	}
	if err := found.repair(); err != nil {
		return err
	}
	if err := checkFreeSpace(d.dir, found.tableBytes); err != nil {
		return err
	}
	if d.db, err = badger.Open(settings(d.dir)); err != nil {
		return err
	}
	d.version = found.version
	if d.ack, err = createAckFile(d.dir, d.version); err != nil {
		return errors.Join(err, d.db.Close())
	}
	d.tables, d.closing = startTableWatcher(d.db, d.dir), make(chan struct{})
	d.reclaiming.Go(func() { reclaimTableMemory(d.dir, d.closing) })
	return nil
}

func settings(dir string) badger.Options {
	opts := badger.DefaultOptions(dir).
		WithBypassLockGuard(true). // lockDir's lock covers the inspection too
		WithSyncWrites(true).
		WithMemTableSize(memTableSize).
		WithNumMemtables(2).
		WithValueLogFileSize(1 << 20).
		WithValueThreshold(maxValue + 1).
		WithCompression(options.None).
		WithBlockSize(blockSize).
		WithBlockCacheSize(0).
		WithNumCompactors(2).
		WithDetectConflicts(false).
		WithMetricsEnabled(false).
		// Badger takes a block that fails its checksum for the end of the table.
		WithChecksumVerificationMode(options.NoVerification).
		WithLogger(nil)
	// A table is built in memory, so those of a large store must not be larger.
	opts.BaseTableSize, opts.TableSizeMultiplier = memTableSize/2, 1
	return opts
}

// makeDir makes dir durably, and returns the kernel's name for it.
func makeDir(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		parent, err := makeDir(filepath.Dir(dir))
		if err == nil {
			err = os.MkdirAll(dir, 0o700)
		}
		if err = cmp.Or(err, syncFile(parent)); err != nil {
			return "", err
		}
	}
	return filepath.EvalSymlinks(dir)
}

// Close closes the database. Where the disk has no room for the table that badger
// would write, it leaves the files as a kill would, locked until the process ends.
func (d *DB) Close() (err error) {
	d.closeOnce.Do(func() {
		close(d.closing)
		d.reclaiming.Wait()
		err = errors.Join(d.tables.stop(), d.ack.Sync(), d.ack.Close())
		if free, unknown := freeSpace(d.dir); unknown == nil && free < closeFree {
			err = errors.Join(err, ErrFull)
			return
		}
		err = errors.Join(err, d.db.Close())
		d.unlock()
	})
	return err
}

// Commit writes b atomically with one sync, and empties it. A failure is final.
func (d *DB) Commit(b *Batch) error {
	if d.failed = cmp.Or(d.failed, d.tables.err()); d.failed == nil && len(b.entries) > 0 {
		d.failed = d.write(b)
	}
	*b = Batch{entries: b.entries[:0]}
	return d.failed
}

func (d *DB) write(b *Batch) error {
	var tableBytes int64
	for _, level := range d.db.Levels() {
		tableBytes += level.Size
	}
	if err := checkFreeSpace(d.dir, tableBytes); err != nil {
		return err
	}
	d.keepLogPagesSmall()
	err := d.db.Update(func(txn *badger.Txn) error {
		if txn.ReadTs() != d.version {
			return fmt.Errorf("badger is at version %d, and should be at %d", txn.ReadTs(), d.version)
		}
		return b.apply(txn)
	})
	if err != nil {
		return err
	}
	d.version++
	return writeAck(d.ack, d.version)
}
