package badgerdb

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"
)

// Badger logs these late in Open, and once Close has begun to refuse iterators.
const (
	nearlyOpen = "Set nextTxnTs to %d"
	closingLog = "Flushing memtable"
)

// A gate holds badger at a message, before this package hears of it.
type gate struct {
	format  string
	reached chan struct{}
	opened  chan struct{}
	reach   func()
	open    func()
}

type gatedLogger struct {
	badger.Logger
	gate *gate
}

func (l gatedLogger) pass(format string) {
	if format == l.gate.format {
		l.gate.reach()
		<-l.gate.opened
	}
}

func (l gatedLogger) Errorf(f string, args ...any) { l.pass(f); l.Logger.Errorf(f, args...) }
func (l gatedLogger) Infof(f string, args ...any)  { l.pass(f); l.Logger.Infof(f, args...) }
func (l gatedLogger) Debugf(f string, args ...any) { l.pass(f); l.Logger.Debugf(f, args...) }

// newGate applies to the next database that is opened.
func newGate(t *testing.T, format string) *gate {
	g := &gate{format: format, reached: make(chan struct{}), opened: make(chan struct{})}
	g.reach, g.open = sync.OnceFunc(func() { close(g.reached) }), sync.OnceFunc(func() { close(g.opened) })
	was := follow
	follow = func(l logger) badger.Logger {
		defer func() { follow = was }()
		return gatedLogger{was(l), g}
	}
	t.Cleanup(g.open)
	return g
}

func (g *gate) await(t *testing.T) {
	t.Helper()
	select {
	case <-g.reached:
	case <-time.After(time.Minute):
		t.Fatalf("badger never logged %q", g.format)
	}
}

// start makes a call in the background, and returns a function that waits for its result.
func start(t *testing.T, call func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		t.Helper()
		select {
		case err := <-done:
			return err
		case <-time.After(20 * time.Second):
			t.Fatal("the call hangs")
			return nil
		}
	}
}

func wantKeys(t *testing.T, db *DB, keys ...string) {
	t.Helper()
	wantTableKeys(t, db)
	for _, key := range keys {
		if found, err := db.Get([]byte(key), func([]byte) error { return nil }); !found {
			t.Errorf("%s is lost: %v", key, err)
		}
	}
}

// twoLevels returns a database whose next compaction merges "a" and "z" with the keys of
// oneTable, into table 4.
func twoLevels(t *testing.T) (dir string) {
	dir = t.TempDir()
	oneTable(t).write(t, dir)
	compact(t, dir)
	db := open(t, dir)
	put(t, db, "a", "z")
	check(t, db.Close())
	return dir
}

// fillLog writes so many keys, and one more that starts the next log. It returns once the
// full log is a table.
func fillLog(t *testing.T, db *DB, prefix string, n int) (keys []string) {
	const large = memTableSize / maxValue
	var b Batch
	for i := range n + 1 {
		keys = append(keys, fmt.Sprint(prefix, i))
		if i < n-large || i == n {
			b.Put([]byte(keys[i]), nil)
		} else {
			b.Put([]byte(keys[i]), make([]byte, maxValue))
		}
		if i >= n-large-1 {
			check(t, db.Commit(&b))
		}
	}
	_, version := db.position()
	eventually(t, "the log is a table", func() bool { return db.lastVersionInTables() == version-1 })
	return keys
}

// Each case acts after badger has taken the old tables out of the MANIFEST, and before it says so.
func TestWhateverFollowsTheLossOfATableLosesNothing(t *testing.T) {
	for name, meanwhile := range map[string]func(t *testing.T, db *DB) (written []string){
		"a kill": func(t *testing.T, db *DB) []string {
			// A later table has the last version, so the versions show no loss.
			keys := fillLog(t, db, "later", 10)
			dir := restart(t, db.dir)
			for range 2 {
				again := open(t, dir)
				wantKeys(t, again, append(keys, "a", "z")...)
				check(t, errors.Join(again.flatten(), again.Close()))
			}
			return keys
		},
		"a read": func(t *testing.T, db *DB) []string {
			_, err := db.Get(tableKey(0), nil)
			wantIOError(t, err, errTableLost)
			return nil
		},
		"a scan": func(t *testing.T, db *DB) []string {
			wantIOError(t, db.Scan(nil, func(_, _ []byte) error { return nil }), errTableLost)
			return nil
		},
		"logs that come and go": func(t *testing.T, db *DB) []string {
			keys := append(fillLog(t, db, "first", 10), fillLog(t, db, "second", 10)...)
			db.tables.poll()
			return keys
		},
		"a table with as many keys": func(t *testing.T, db *DB) []string { return fillLog(t, db, "new", tableKeys+2) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := twoLevels(t)
			done := newGate(t, compactionDone)
			db := open(t, dir)
			defer done.open()
			occupy(t, dir, 4)
			flattened := start(t, db.flatten)
			done.await(t)
			written := meanwhile(t, db)
			done.open()
			wantIOError(t, flattened(), errTableLost)
			wantIOError(t, db.Close(), errTableLost)
			wantKeys(t, open(t, restart(t, dir)), append(written, "a", "z")...)
		})
	}
}

// dueForCompaction returns a database that badger compacts by itself, into the table with the
// returned number.
func dueForCompaction(t *testing.T) (dir string, next uint64) {
	dir = t.TempDir()
	oneTable(t).write(t, dir)
	tables := settings(dir).NumLevelZeroTables
	for range tables - 1 {
		db := open(t, dir)
		put(t, db, "a", "z")
		check(t, db.Close())
	}
	return dir, uint64(tables) + 1
}

func TestACompactionWhileClosingLosesNothing(t *testing.T) {
	for _, fails := range []bool{true, false} {
		dir, next := dueForCompaction(t)
		built, closing := newGate(t, tableBuilt), newGate(t, closingLog)
		db := open(t, dir)
		put(t, db, "logged")
		built.await(t)
		closed := start(t, db.Close)
		closing.await(t)
		closing.open()
		eventually(t, "the log is a table", func() bool { return len(db.db.Tables()) == int(next) })
		if fails {
			occupy(t, dir, next+1)
		}
		built.open()
		if err := closed(); fails {
			wantIOError(t, err, errTableLost)
		} else if files := fileSizes(dir); err != nil || files["000001.sst"]+files["00001.mem"]+files[undoFile] > 0 {
			t.Errorf("Close left %v, with %v", files, err)
		}
		wantKeys(t, open(t, restart(t, dir)), "a", "logged", "z")
	}
}

func TestACompactionWhileOpeningLosesNothing(t *testing.T) {
	dir, next := dueForCompaction(t)
	opening, built := newGate(t, nearlyOpen), newGate(t, tableBuilt)
	opened := start(t, func() error {
		db, err := Open(dir)
		if err != nil {
			return err
		}
		return errors.Join(db.flatten(), db.Close())
	})
	built.await(t)
	occupy(t, dir, next)
	built.open()
	time.Sleep(200 * time.Millisecond) // lets the compaction finish, if nothing holds it
	opening.open()
	wantIOError(t, opened(), errTableLost)
	wantKeys(t, open(t, restart(t, dir)), "a", "z")
}

func TestAFailedOpenDoesNotWaitForItsCompaction(t *testing.T) {
	dir, _ := dueForCompaction(t)
	opening, built := newGate(t, nearlyOpen), newGate(t, tableBuilt)
	opened := start(t, func() error { _, err := Open(dir); return err })
	built.await(t)
	built.open()
	check(t, os.Symlink("000001.vlog", filepath.Join(dir, "000001.vlog")))
	opening.open()
	wantIOError(t, opened(), syscall.ELOOP)
}

// The files are copied at each sync, as a kill there would leave them.
func TestAKillAtAnyStepOfACompactionOrOfItsUndoingLosesNothing(t *testing.T) {
	for _, fails := range []bool{true, false} {
		dir := twoLevels(t)
		db := open(t, dir)
		var b Batch
		b.Delete([]byte("a"))
		check(t, db.Commit(&b))
		var kills []image
		onSync(t, func(*os.File) error {
			if dir != "" {
				kills = append(kills, snapshot(t, dir))
			}
			return nil
		})
		if !fails {
			// Only the watcher would otherwise delete files while they are being copied.
			db.tables.polling.Lock()
			check(t, db.flatten())
			db.tables.polling.Unlock()
		} else {
			occupy(t, dir, 4)
			wantIOError(t, db.flatten(), errTableLost)
			dir = restart(t, dir)
			found, err := inspect(dir)
			check(t, err)
			check(t, found.repair())
		}
		dir = ""
		if len(kills) < 3 || kills[0][undoFile] == nil || kills[1]["000004.sst"] != nil && !fails {
			t.Fatalf("in %d syncs, the restore point and its name did not come first", len(kills))
		}
		torn := maps.Clone(kills[0])
		torn[undoFile] = torn[undoFile][:len(torn[undoFile])/2]
		for _, im := range append(kills, torn) {
			after := t.TempDir()
			im.write(t, after)
			db := open(t, after)
			wantKeys(t, db, "z")
			wantEntries(t, db, "a")
			check(t, db.Close())
		}
	}
}

// A failing disk is often slow to say so, and by then the full logs have piled up.
func TestACommitThatWaitsForATableHearsOfItsFailure(t *testing.T) {
	dir, failed := t.TempDir(), newGate(t, flushFailed)
	db, err := Open(dir)
	check(t, err)
	occupy(t, dir, 1)
	var batches int
	committed := start(t, func() (err error) {
		batches, err = commitUntilFailure(db)
		return err
	})
	eventually(t, "the logs pile up", func() bool {
		before, _, _ := readAck(dir)
		time.Sleep(300 * time.Millisecond)
		after, _, _ := readAck(dir)
		return fileSizes(dir)[logName(4)] > 0 && before == after
	})
	failed.open()
	wantIOError(t, committed(), os.ErrExist)
	wantIOError(t, start(t, db.Close)(), os.ErrExist)
	wantBatches(t, restart(t, dir), batches)
}
