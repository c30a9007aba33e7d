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

// A tableWatcher finds damage to the tables of a running database. Badger would read such
// damage as missing keys, or copy it into new tables.
//
// The watcher verifies the blocks behind each read, and each table that a compaction has
// consumed. For the latter it keeps an iterator open, which stops badger from deleting the
// tables. Tables newer than its last poll are trusted, since they have only just been written.
type tableWatcher struct {
	db  *badger.DB
	dir string

	mu     sync.Mutex
	held   map[uint64]badger.TableInfo // tables that badger cannot delete until release
	mapped map[uint64]*tableFile       // those of them read since the last poll
	damage error

	release    func() // closes the iterator that keeps the held tables on disk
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

// poll holds the database's current tables. It verifies those that have left the database
// since the last poll, and then lets badger delete them.
func (w *tableWatcher) poll() {
	if w.err() != nil {
		return // listing the tables reads their indexes, and could panic
	}
	// An iterator keeps on disk every table that existed when it was made, but does not
	// say which those are. A table that is listed both before and after is surely one.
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
			release() // the old tables stay held, so the next poll tries again
			return
		}
	}
	w.hold(held)
	w.release()
	w.release = release
}

// hold records which tables are held. It also unmaps those that reads have mapped, so that
// they take no memory and the next read verifies their indexes again.
func (w *tableWatcher) hold(held map[uint64]badger.TableInfo) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.held = held
	for _, t := range w.mapped {
		t.close()
	}
	clear(w.mapped)
}

// verifyRead verifies the blocks that a walk from one key to the other reads. Once any
// damage has been found, it returns that.
func (w *tableWatcher) verifyRead(from, to []byte, reverse bool) error {
	low, high := from, to
	if reverse {
		low, high = to, from
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for id, info := range w.held {
		outside := bytes.Compare(y.ParseKey(info.Right), low) < 0 || bytes.Compare(y.ParseKey(info.Left), high) > 0
		if w.damage != nil || outside {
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

// table returns a table's mapping, which it makes on first use. The caller holds mu.
func (w *tableWatcher) table(id uint64) (t *tableFile, err error) {
	t = w.mapped[id]
	if t == nil {
		if t, err = openTable(w.dir, id); err == nil {
			w.mapped[id] = t
		}
	}
	return t, err
}

// recordDamage keeps the first damage found, in memory and on disk. The caller holds mu.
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
