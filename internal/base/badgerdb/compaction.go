package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/dgraph-io/badger/v4"
)

var errTableLost = fmt.Errorf("%w: a compaction could not write one of its tables", ErrIO)

// A compactionGuard keeps a compaction from losing data. If badger cannot write one of a
// compaction's new tables, it ignores the error, and takes the old tables out of the MANIFEST
// all the same.
//
// The guard hears of each table before badger writes it. Before the first, it records a restore
// point, which it drops only once it has found all the new tables. If one is missing, it halts
// the database, and the next Open goes back to that point. So nothing has to be written after the
// disk has failed, and a kill at any moment ends in the same way.
//
// It lets one compaction run at a time, so that it can tell whose a new table is.
type compactionGuard struct {
	dir  *os.File
	halt *halt

	mu      sync.Mutex
	changed *sync.Cond    // db has been set, or running cleared
	db      *badger.DB    // nil until the database is open
	running *compaction   // is never cleared if it fails
	point   *restorePoint // of running, or of all the compactions since closing began
}

type compaction struct {
	compactor int
	before    map[uint64]bool // the tables when it began
	version   uint64          // their last
	tables    int             // how many it has built
}

func newCompactionGuard(dir *os.File, h *halt) *compactionGuard {
	g := &compactionGuard{dir: dir, halt: h}
	g.changed = sync.NewCond(&g.mu)
	return g
}

// attach lets compactions begin.
func (g *compactionGuard) attach(db *badger.DB) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.db = db
	g.changed.Broadcast()
}

// expect notes that a compactor has built a table, which it writes unless it is empty. After an
// error the compactor must not go on.
func (g *compactionGuard) expect(compactor int, empty bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.db == nil || (g.running != nil && g.running.compactor != compactor) {
		g.changed.Wait()
	}
	if err := g.halt.err(); err != nil {
		return err
	}
	if g.running == nil {
		if err := recoverPanics(func() error { return g.begin(compactor) }); err != nil {
			return g.stop(err)
		}
	}
	if !empty {
		g.running.tables++
	}
	return nil
}

func (g *compactionGuard) begin(compactor int) error {
	c := &compaction{compactor: compactor, before: make(map[uint64]bool)}
	for _, t := range g.db.Tables() {
		c.before[t.ID] = true
		c.version = max(c.version, t.MaxVersion)
	}
	g.running = c
	if g.point == nil {
		g.point = newRestorePoint(g.db)
	}
	return g.point.record(g.dir)
}

// verify halts the database if the running compaction has lost a table. A read calls it before
// it answers, because badger serves the new tables before it says that it is done.
func (g *compactionGuard) verify() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.countTables()
}

// countTables is verify for a caller that holds mu. Badger puts all the new tables in place
// before any old one goes.
func (g *compactionGuard) countTables() error {
	c := g.running
	if c == nil {
		return nil
	}
	var old, written int
	for _, t := range g.db.Tables() {
		if c.before[t.ID] {
			old++
		} else if t.MaxVersion <= c.version { // a table that was a log has later versions
			written++
		}
	}
	if old < len(c.before) && written < c.tables {
		return g.stop(errTableLost)
	}
	return nil
}

// confirm ends a compaction that badger calls done, unless it has lost a table.
func (g *compactionGuard) confirm(compactor int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.isRunning(compactor) {
		return nil
	}
	if err := recoverPanics(g.countTables); err != nil {
		return g.stop(err)
	}
	if !g.point.closing {
		if err := g.point.drop(g.dir); err != nil {
			return g.stop(err)
		}
		g.point = nil
	}
	g.running = nil
	g.changed.Broadcast()
	return nil
}

// fail hears that badger has given a compaction up. It does so harmlessly, before it has built
// anything, when one loses a race with another.
func (g *compactionGuard) fail(compactor int, cause error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.isRunning(compactor) {
		return g.stop(cause)
	}
	return g.halt.on(cause)
}

func (g *compactionGuard) isRunning(compactor int) bool {
	return g.running != nil && g.running.compactor == compactor
}

// stop halts the database, whatever the cause. If that is damage, the next Open finds it.
func (g *compactionGuard) stop(cause error) error {
	if !errors.Is(cause, ErrIO) {
		cause = fmt.Errorf("%w: a compaction failed: %w", ErrIO, cause)
	}
	return g.halt.on(cause)
}

// close closes badger. No restore point can be made once that has begun, so one is made
// beforehand, for all the compactions that may still start.
func (g *compactionGuard) close() error {
	point := g.lastRestorePoint()
	if err := g.db.Close(); err != nil {
		return err
	}
	return point.drop(g.dir)
}

func (g *compactionGuard) lastRestorePoint() *restorePoint {
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.running != nil {
		g.changed.Wait()
	}
	g.point = newRestorePoint(g.db)
	g.point.closing = true
	return g.point
}
