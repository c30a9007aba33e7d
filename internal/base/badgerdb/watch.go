package badgerdb

import (
	"bytes"
	"cmp"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

const watchPeriod = 200 * time.Millisecond

// A tableWatcher finds damage to the tables of a running database. Badger would read such
// damage as missing keys, or copy it into new tables.
//
// The watcher verifies the blocks behind each read, and each table that a compaction has
// consumed. For the latter it pins the tables, so that badger cannot delete them. Tables newer
// than its last poll are trusted, since they have only just been written.
type tableWatcher struct {
	db   *badger.DB
	dir  string
	halt *halt

	polling sync.Mutex // is taken before mu
	unpin   func()     // lets go of the files of the last poll

	mu      sync.Mutex
	held    map[uint64]badger.TableInfo // tables that stay on disk until unpin
	mapped  map[uint64]*tableFile       // those of them read since the last poll
	damage  error
	stopped error // why reads must fail, although nothing is damaged

	quit, done chan struct{}
}

func startTableWatcher(db *badger.DB, dir string, h *halt) (*tableWatcher, error) {
	w := &tableWatcher{
		db: db, dir: dir, halt: h, mapped: make(map[uint64]*tableFile),
		unpin: func() {}, quit: make(chan struct{}), done: make(chan struct{}),
	}
	if err := recoverPanics(w.advance); err != nil {
		return nil, err
	}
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
	return w, nil
}

func (w *tableWatcher) stop() error {
	close(w.quit)
	<-w.done
	w.poll()
	if w.halt.err() == nil {
		w.hold(func() {}, nil)
	}
	return w.err()
}

// poll holds the database's current tables. It verifies those that have left the database
// since the last poll, and then lets badger delete them.
func (w *tableWatcher) poll() {
	w.polling.Lock()
	defer w.polling.Unlock()
	if w.err() != nil {
		return // listing the tables reads their indexes, and could panic
	}
	switch err := recoverPanics(w.advance); {
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE), errors.Is(err, syscall.ENOMEM):
		// A shortage may pass. The old tables stay held, so the next poll tries again.
	case errors.Is(err, ErrDamaged):
		w.giveUp(err)
	case err != nil:
		w.stopReads(w.halt.on(err))
	}
}

func (w *tableWatcher) advance() error {
	// A pin keeps on disk every table that existed when it was made, but does not
	// say which those are. A table that is listed both before and after is surely one.
	before := make(map[uint64]bool)
	for _, t := range w.db.Tables() {
		before[t.ID] = true
	}
	unpin := pinFiles(w.db)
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
		if _, _, err := verifyTable(w.dir, id); err != nil {
			unpin()
			return err
		}
	}
	w.hold(unpin, held)
	return nil
}

// hold records which tables are held, and lets go of the others. It also unmaps those that
// reads have mapped, so that they take no memory and the next read verifies their indexes again.
func (w *tableWatcher) hold(unpin func(), held map[uint64]badger.TableInfo) {
	w.mu.Lock()
	w.held = held
	for _, t := range w.mapped {
		t.close()
	}
	clear(w.mapped)
	w.mu.Unlock()
	w.unpin()
	w.unpin = unpin
}

// verifyRead verifies the blocks that a walk from one key to the other reads. Once the
// database has failed, it returns why.
func (w *tableWatcher) verifyRead(from, to []byte, reverse bool) error {
	low, high := from, to
	if reverse {
		low, high = to, from
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for id, info := range w.held {
		outside := bytes.Compare(y.ParseKey(info.Right), low) < 0 || bytes.Compare(y.ParseKey(info.Left), high) > 0
		if outside || w.failure() != nil {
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
	return w.failure()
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

// giveUp is recordDamage for a caller that does not hold mu.
func (w *tableWatcher) giveUp(damage error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.recordDamage(damage)
}

// stopReads makes every later read and commit fail, and records nothing on disk.
func (w *tableWatcher) stopReads(why error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopped = cmp.Or(w.stopped, why)
}

// err returns why the database has failed, or nil.
func (w *tableWatcher) err() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.failure()
}

// failure is err for a caller that holds mu.
func (w *tableWatcher) failure() error { return cmp.Or(w.damage, w.stopped, w.halt.err()) }
