package badgerdb

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/dgraph-io/badger/v4"
)

// undoFile exists while a compaction runs. It is empty until it is about to replace the MANIFEST.
const undoFile = "MANIFEST-UNDO"

// beforeManifest is in the error of a compaction that has failed before it changed the MANIFEST.
const beforeManifest = "while running compactions for"

var errTableLost = fmt.Errorf("%w: a compaction could not write one of its tables", ErrIO)

// A compactionGuard undoes a compaction that has lost data. If badger cannot write one of a
// compaction's new tables, it ignores the error, and takes the old tables out of the MANIFEST
// all the same.
//
// The guard hears of each table before badger writes it, and looks for them all when the
// compaction is done. If one is missing, it halts the database and puts back an earlier
// MANIFEST. Open then checks, as always, that no write is lost.
type compactionGuard struct {
	dir  *os.File
	halt *halt

	mu      sync.Mutex
	tables  *tableWatcher       // nil until the database is open
	running map[int]*compaction // by the number of the compactor
	// undo is created beforehand. If the process or the disk can have no more files, the
	// compaction therefore stops before it has done any harm.
	undo    *os.File
	known   map[uint64]bool // the tables that have been seen since no compaction was running
	written map[uint32]int  // those of them that are new and unclaimed, counted by their number of keys
}

type compaction struct {
	before *restorePoint // nil while the database opens or closes
	keys   []uint32      // the number in each of its new tables
}

func newCompactionGuard(dir *os.File, h *halt) *compactionGuard {
	return &compactionGuard{dir: dir, halt: h, running: make(map[int]*compaction)}
}

func (g *compactionGuard) attach(tables *tableWatcher) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.tables = tables
}

// expect notes that a compactor is about to write a table with so many keys. After an error
// it must not go on.
func (g *compactionGuard) expect(compactor int, keys uint32) (err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.undo == nil {
		if g.undo, err = os.OpenFile(g.path(undoFile), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return asIOError(err)
		}
	}
	c := g.running[compactor]
	if c == nil {
		c = new(compaction)
		g.running[compactor] = c
	}
	if g.tables == nil {
		return nil
	}
	if c.before == nil {
		c.before = g.tables.pin()
	}
	if keys > 0 {
		c.keys = append(c.keys, keys)
	}
	g.countNewTables()
	return nil
}

// countNewTables runs before any compaction can remove a table, so it misses none.
func (g *compactionGuard) countNewTables() {
	first := g.known == nil
	if first {
		g.known, g.written = make(map[uint64]bool), make(map[uint32]int)
	}
	for _, t := range g.tables.db.Tables() {
		if !g.known[t.ID] && !first {
			g.written[t.KeyCount]++
		}
		g.known[t.ID] = true
	}
}

// confirm checks that a compaction which badger calls done has written all of its tables.
func (g *compactionGuard) confirm(compactor int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c := g.running[compactor]; c != nil && len(c.keys) > 0 {
		g.countNewTables()
		for _, keys := range c.keys {
			if g.written[keys]--; g.written[keys] < 0 {
				if err := g.rollBack(errTableLost); err != nil {
					g.tables.giveUp(damaged("a compaction has lost a table, and cannot be undone: %v", err))
				}
				_ = g.halt.on(errTableLost)
				return
			}
		}
	}
	g.end(compactor)
}

// fail ends a compaction that badger has given up. It does so, harmlessly, when one loses a
// race with another.
func (g *compactionGuard) fail(compactor int, cause error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !errors.Is(cause, ErrIO) {
		g.end(compactor)
		return
	}
	if g.tables != nil && !strings.Contains(cause.Error(), beforeManifest) {
		// The MANIFEST may have changed, and the same fault may have cost a table. It is not
		// known to have, so a disk that cannot take the undoing either is no sign of damage.
		_ = g.rollBack(cause)
	}
	_ = g.halt.on(cause)
}

func (g *compactionGuard) end(compactor int) {
	if c := g.running[compactor]; c != nil {
		c.before.unpin()
		delete(g.running, compactor)
	}
	if len(g.running) == 0 && g.undo != nil {
		// If the file stays behind, the next compaction uses it, or Open removes it.
		_ = errors.Join(g.undo.Close(), os.Remove(g.undo.Name()))
		g.undo, g.known, g.written = nil, nil, nil
	}
}

// rollBack stops all reads, and goes back to before all the running compactions, since another
// may have lost a table too. Their restore points stay pinned for good. The caller halts only
// afterwards, because Close does not wait for a compaction once there is a halt.
func (g *compactionGuard) rollBack(cause error) error {
	g.tables.stopReads(cause)
	var oldest *restorePoint
	for _, c := range g.running {
		if c.before != nil && (oldest == nil || c.before.number < oldest.number) {
			oldest = c.before
		}
	}
	err := g.restore(oldest)
	g.running, g.undo = make(map[int]*compaction), nil
	return err
}

// restore replaces the MANIFEST. Badger keeps the old one open, so whatever it still appends
// goes nowhere.
func (g *compactionGuard) restore(p *restorePoint) error {
	if p == nil {
		return errors.New("there is no restore point")
	}
	_, err := io.Copy(g.undo, io.NewSectionReader(p.manifest, 0, p.manifestSize))
	if err = errors.Join(err, g.undo.Sync(), g.undo.Close()); err != nil {
		return err
	}
	if err := os.Rename(g.undo.Name(), g.path(badger.ManifestFilename)); err != nil {
		return err
	}
	return g.dir.Sync()
}

func (g *compactionGuard) path(name string) string { return filepath.Join(g.dir.Name(), name) }
