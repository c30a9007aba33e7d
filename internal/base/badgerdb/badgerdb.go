// Package badgerdb opens badger as a commit log needs it: every write synced, small
// files, little memory, and no silent loss.
//
// Badger appends each transaction to a log (a .mem file), and later turns the log into
// a table (a .sst file), which its MANIFEST lists. It numbers the transactions, and calls
// the number a version. Left to itself it takes some kinds of damage for the end of the
// data, so this package adds two checks:
//
//   - Before badger may touch a directory, Open reads all of it (inspect.go). Each table
//     that the MANIFEST names must pass its checksums. The logs must go on from the
//     tables' last version, without a gap, to at least the version in the file
//     ACKNOWLEDGED. A directory that fails is left as it was found.
//   - While the database runs, the blocks behind each read and the inputs of each
//     compaction are verified (watch.go). Damage makes every later commit fail, and
//     leaves a file DAMAGED that Open refuses.
//
// Two cases escape. After a power cut, ACKNOWLEDGED may lag by as long as the kernel
// delays writing (30 s on Linux), and damage to what was logged in that time looks like
// the log's end. Also, a compaction's inputs are verified just after it has run, so one
// that copies damage is caught only if the database stays open for another moment.
//
// An I/O error is not damage, and is reported as ErrIO (ioerror.go). Badger ignores some, so
// its background work is followed through its log (logger.go), and Open undoes a compaction
// that was not seen to write all of its tables (compaction.go).
//
// The checks depend on file formats and behaviour that badger does not promise to keep.
// review_test.go lists those assumptions, and fails when badger's version changes.
package badgerdb

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// memTableSize is part of the format, because after a crash each log must fit in one
// memtable again. It also sets the memory in use: badger keeps up to eight buffers of about
// this size for building tables, and uses them all once old keys are being deleted.
const memTableSize = 4 << 20

// BlockSize is the size of a table's blocks, and should exceed every usual value. When a
// value overflows a block, badger allocates three times the block's size for it, and the
// buffers that it allocates from never shrink.
const BlockSize = 32 << 10

var blockSize = BlockSize // each table records its own, so tests may lower it

// A DB is an open database, with one writer. A read waits for any commit in flight, so
// callers keep the data that they use often in memory.
type DB struct {
	db      *badger.DB
	dir     string   // absolute and without symbolic links, as it appears in /proc/self/maps
	dirFile *os.File // holds the lock, and stays open so that a sync needs no new descriptor
	ack     *os.File // the file ACKNOWLEDGED

	tables      *tableWatcher
	compactions *compactionGuard
	halt        *halt

	// writing keeps the caller's commits apart from those of reclaimSpace.
	writing sync.Mutex
	version uint64 // of the last commit
	// failed is the first error of a commit, and every later commit returns it. After a
	// failed sync, badger serves data that is not on disk.
	failed  error
	log     uint64 // the number of the log that badger writes to
	nextLog string // the path at which it will create the next
	// fullLogs has the last version of each earlier log that may not be a table yet, oldest first.
	fullLogs []uint64

	hasGarbage atomic.Bool // a compaction of all the tables might free some space
	closing    chan struct{}
	background sync.WaitGroup // the goroutines that end on closing
	closeOnce  sync.Once
}

// Open opens or creates the database in dir. It recovers by itself after a kill -9 or a
// power cut. After ErrIO, dir may stay locked until the process ends.
func Open(dir string) (_ *DB, err error) {
	d := &DB{halt: newHalt(), closing: make(chan struct{})}
	if d.dir, err = makeDir(dir); err != nil {
		return nil, asIOError(err)
	}
	if d.dirFile, err = lockDir(d.dir); err != nil {
		return nil, asIOError(err)
	}
	if err := d.open(); err != nil {
		d.unlock()
		return nil, fmt.Errorf("open %s: %w", dir, asIOError(err))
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
	if err := d.openBadger(); err != nil {
		return err
	}
	d.version, d.fullLogs = found.version, found.fullLogs
	d.useLog(found.lastLog + 1)
	// This also syncs the directory, and with it the names of all that badger has just created.
	if d.ack, err = createAckFile(d.dir, d.version); err != nil {
		return cmp.Or(asIOError(err), d.tables.stop(), d.closeBadger())
	}
	d.hasGarbage.Store(true)
	d.background.Go(func() { reclaimTableMemory(d.dir, d.closing) })
	d.background.Go(d.reclaimSpace)
	return nil
}

// openBadger starts badger, and what keeps watch over it.
func (d *DB) openBadger() error {
	d.compactions = newCompactionGuard(d.dirFile, d.halt)
	err := d.halt.await(func() (err error) {
		d.db, err = badger.Open(settings(d.dir).WithLogger(follow(logger{d.halt, d.compactions})))
		return err
	})
	if err != nil {
		return d.halt.on(err)
	}
	d.compactions.attach(d.db)
	if d.tables, err = startTableWatcher(d.db, d.dir, d.halt); err != nil {
		return cmp.Or(err, d.closeBadger())
	}
	return nil
}

// closeBadger does nothing after a halt.
func (d *DB) closeBadger() error {
	if err := d.halt.err(); err != nil {
		return err
	}
	return d.halt.await(d.compactions.close)
}

// unlock keeps the lock after a halt, because some of badger's goroutines may still be running.
func (d *DB) unlock() {
	if d.halt.err() == nil {
		unlockDir(d.dirFile)
	}
}

func settings(dir string) badger.Options {
	opts := badger.DefaultOptions(dir).
		WithBypassLockGuard(true). // lockDir's lock covers the inspection too
		WithSyncWrites(true).
		WithMemTableSize(memTableSize).
		// Badger must never have to wait for room, in Open or in a commit. awaitRoom sets the limit.
		WithNumMemtables(4 * maxFullLogs).
		WithValueLogFileSize(1 << 20).
		WithValueThreshold(maxValue + 1).
		WithCompression(options.None).
		WithBlockSize(blockSize).
		WithBlockCacheSize(0).
		WithNumCompactors(2).
		WithDetectConflicts(false).
		WithMetricsEnabled(false).
		// Badger takes a block that fails its checksum for the end of the table, and reports
		// no error. The tableWatcher verifies the blocks instead.
		WithChecksumVerificationMode(options.NoVerification).
		WithLogger(nil)
	// A table is built in memory, so tables have the same small size on every level,
	// however large the database grows.
	opts.BaseTableSize = memTableSize / 2
	opts.TableSizeMultiplier = 1
	return opts
}

// makeDir creates dir durably, and returns its absolute path without symbolic links.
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

// Close closes the database. If the disk has no free space for the table that badger
// would write, Close returns ErrFull. Then, and after an I/O error in a write, it leaves the
// files as a kill would, and they stay locked until the process ends.
func (d *DB) Close() (err error) {
	d.closeOnce.Do(func() {
		close(d.closing)
		d.background.Wait()
		err = cmp.Or(d.tables.stop(), asIOError(errors.Join(d.ack.Sync(), d.ack.Close())))
		if free, statErr := freeSpace(d.dir); statErr == nil && free < closeFree {
			err = errors.Join(err, ErrFull)
			return
		}
		err = cmp.Or(err, d.closeBadger())
		d.unlock()
	})
	return err
}

// Commit writes b atomically with one sync, and empties it. After one failure,
// every later Commit fails too.
func (d *DB) Commit(b *Batch) error {
	deletes := b.deletes()
	err := d.commit(b)
	if deletes {
		d.hasGarbage.Store(true)
	}
	return err
}

func (d *DB) commit(b *Batch) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	d.failed = cmp.Or(d.failed, d.tables.err())
	if d.failed == nil && len(b.entries) > 0 {
		d.failed = d.halt.on(asIOError(d.write(b)))
	}
	*b = Batch{entries: b.entries[:0]}
	return d.failed
}

func (d *DB) write(b *Batch) error {
	if err := d.awaitRoom(); err != nil {
		return err
	}
	if err := checkFreeSpace(d.dir, d.tableBytes()); err != nil {
		return err
	}
	err := d.db.Update(func(txn *badger.Txn) error {
		// The check in Open relies on each commit taking exactly the next version.
		if txn.ReadTs() != d.version {
			return fmt.Errorf("badger is at version %d, and should be at %d", txn.ReadTs(), d.version)
		}
		return b.apply(txn)
	})
	if err != nil {
		return fromBadger(err)
	}
	d.version++
	if err := d.syncNewLog(); err != nil {
		return err
	}
	return writeAck(d.ack, d.version)
}

func (d *DB) tableBytes() (size int64) {
	for _, level := range d.db.Levels() {
		size += level.Size
	}
	return size
}
