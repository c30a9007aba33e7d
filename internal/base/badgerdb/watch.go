package badgerdb

import (
	"bytes"
	"errors"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

const watchPeriod = 200 * time.Millisecond

// A tableWatcher finds damage to the tables of a running database, which badger would read
// as missing keys, and would copy into new tables. It verifies the blocks behind each
// read, and each table that a compaction has consumed. Tables newer than its last
// look are trusted: they have only just been written.
type tableWatcher struct {
	db  *badger.DB
	dir string

	mu     sync.Mutex
	held   map[uint64]badger.TableInfo // tables that badger cannot delete until release
	mapped map[uint64]*tableFile       // those of them read since the last look
	damage error

	release    func()
	quit, done chan struct{}
}

func startTableWatcher(db *badger.DB, dir string) *tableWatcher {
	w := &tableWatcher{
		db: db, dir: dir, mapped: make(map[uint64]*tableFile),
		release: func() {}, quit: make(chan struct{}), done: make(chan struct{}),
	}
	w.poll()
	go func() {
		defer close(w.done)
		for tick := time.Tick(watchPeriod); ; {
			select {
			case <-tick:
				w.poll()
			case <-w.quit:
				return
			}
		}
	}()
	return w
}

func (w *tableWatcher) stop() error {
	close(w.quit)
	<-w.done
	w.poll()
	w.hold(nil)
	w.release()
	return w.err()
}

// poll verifies the tables that have left the database, and then lets them go.
func (w *tableWatcher) poll() {
	if w.err() != nil {
		return // listing the tables reads their indexes, and could panic
	}
	// An iterator keeps every table on disk. Those listed both before and after it was
	// made are surely among them.
	before := make(map[uint64]bool)
	for _, t := range w.db.Tables() {
		before[t.ID] = true
	}
	txn := w.db.NewTransaction(false)
	it := txn.NewIterator(badger.IteratorOptions{})
	release := func() { it.Close(); txn.Discard() }
	held := make(map[uint64]badger.TableInfo)
	for _, t := range w.db.Tables() {
		if before[t.ID] {
			held[t.ID] = t
		}
	}

	for id := range w.held {
		if _, stays := held[id]; stays {
			continue
		}
		if _, _, err := verifyTable(w.dir, id); errors.Is(err, ErrDamaged) {
			w.mu.Lock()
			w.recordDamage(err)
			w.mu.Unlock()
		} else if err != nil {
			release() // and try again next time
			return
		}
	}
	w.hold(held)
	w.release()
	w.release = release
}

// hold also unmaps the tables, so that they take no memory, and their indexes are
// verified afresh.
func (w *tableWatcher) hold(held map[uint64]badger.TableInfo) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.held = held
	for _, t := range w.mapped {
		t.close()
	}
	clear(w.mapped)
}

// verifyRead verifies what a walk from one key to the other reads.
func (w *tableWatcher) verifyRead(from, to []byte, reverse bool) error {
	low, high := from, to
	if reverse {
		low, high = to, from
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for id, info := range w.held {
		if w.damage != nil || bytes.Compare(y.ParseKey(info.Right), low) < 0 || bytes.Compare(y.ParseKey(info.Left), high) > 0 {
			continue
		}
		t, err := w.table(id)
		if err == nil {
			err = t.verifyRange(from, to, reverse)
		}
		if errors.Is(err, ErrDamaged) {
			w.recordDamage(err)
		} else if err != nil {
			return err
		}
	}
	return w.damage
}

func (w *tableWatcher) table(id uint64) (t *tableFile, err error) {
	if t = w.mapped[id]; t == nil {
		if t, err = openTable(w.dir, id); err == nil {
			w.mapped[id] = t
		}
	}
	return t, err
}

// recordDamage needs the lock.
func (w *tableWatcher) recordDamage(damage error) {
	if w.damage == nil {
		w.damage = errors.Join(damage, writeDamageFile(w.dir, damage))
	}
}

// err returns the damage that has been found.
func (w *tableWatcher) err() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.damage
}
