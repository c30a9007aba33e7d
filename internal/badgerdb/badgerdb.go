// Package badgerdb opens badger with the settings that a commit log needs:
// every write synced, small files, little memory, and checksums verified.
package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// memTableSize is part of the format: a crashed store does not reopen with a
// smaller one. With a much larger one, each sync writes more as the log grows.
const memTableSize = 8 << 20

// ErrDamaged says that a database may have lost something that it acknowledged.
var ErrDamaged = errors.New("the store is damaged")

// A DB has one writer. Reads wait for a commit in flight, so owners keep what is
// live in memory.
type DB struct {
	db *badger.DB
	// failed is final: after a failed sync badger serves data that is not on disk.
	failed error

	dir       string // as the kernel names it
	written   int    // bytes since the tables were last paged out
	pagingOut sync.WaitGroup
}

// Open opens or creates the database in dir. It needs no help after a kill -9.
func Open(dir string) (*DB, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// The repairs must not touch the files of a running process.
	unlock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	err = repair(dir)
	unlock()
	if err != nil {
		return nil, err
	}
	opts := badger.DefaultOptions(dir).
		WithSyncWrites(true).
		WithMemTableSize(memTableSize).
		WithNumMemtables(2).
		WithValueLogFileSize(1 << 20).
		WithValueThreshold(256 << 10).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithNumCompactors(2).
		WithDetectConflicts(false).
		WithMetricsEnabled(false).
		// Verifying each block as it is read turns damage into "key not found".
		WithChecksumVerificationMode(options.OnTableRead).
		WithLogger(nil)
	// A table is built in memory, so those of a large store must not be larger.
	opts.BaseTableSize, opts.TableSizeMultiplier = 4<<20, 1
	db, err := badger.Open(opts)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	d := &DB{db: db}
	if dir, err = filepath.Abs(dir); err == nil {
		d.dir, _ = filepath.EvalSymlinks(dir)
	}
	d.pageOut() // verifying the tables has read them all
	return d, nil
}

func (d *DB) pageOut() {
	d.written = 0
	d.pagingOut.Go(func() { pageOutTables(d.dir) })
}

// Close closes the database.
func (d *DB) Close() error {
	d.pagingOut.Wait()
	return d.db.Close()
}

// Commit writes b atomically with one sync, and empties it.
func (d *DB) Commit(b *Batch) error {
	if d.failed == nil && len(b.entries) > 0 {
		d.failed = d.db.Update(b.apply)
	}
	if d.written += b.bytes; d.written > memTableSize/2 {
		d.pageOut()
	}
	*b = Batch{entries: b.entries[:0]}
	return d.failed
}

// Get passes the value of key to use, which must not keep it. It reports whether
// there is one.
func (d *DB) Get(key []byte, use func(value []byte) error) (found bool, err error) {
	err = d.db.View(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if errors.Is(err, badger.ErrKeyNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		found = true
		return item.Value(use)
	})
	return found, err
}

// Scan passes each entry whose key has the prefix to use, in key order. use must
// keep neither slice.
func (d *DB) Scan(prefix []byte, use func(key, value []byte) error) error {
	return d.db.View(func(txn *badger.Txn) error {
		it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			item := it.Item()
			if err := item.Value(func(value []byte) error { return use(item.Key(), value) }); err != nil {
				return err
			}
		}
		return nil
	})
}

// repair mends what a kill leaves behind. Badger refuses to open a log that was
// created and not yet sized, and it replays writes that reached only the page
// cache, which must be durable before anybody is told of them.
func repair(dir string) error {
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range files {
		if ext := filepath.Ext(file.Name()); ext == ".mem" || ext == ".vlog" {
			if err := repairLog(filepath.Join(dir, file.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

func repairLog(path string) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size() == 0 {
		return os.Remove(path)
	}
	return f.Sync()
}
