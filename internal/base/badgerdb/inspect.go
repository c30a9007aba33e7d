package badgerdb

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

// An inspection is what inspect found in an undamaged directory.
type inspection struct {
	dir        string
	version    uint64 // the last one that can be read
	tableBytes int64
	// logEnds has, for each log with versions that are in no table, the offset after its
	// last complete transaction.
	logEnds   map[string]int64
	leftovers []string // files that hold nothing that the database needs
	lastLog   uint64   // the highest number among logEnds
	isNew     bool     // no Open has succeeded yet
	fullLogs  []uint64 // the last version of each of logEnds, in order

	hasUndoFile bool
	undo        *restorePoint // nil unless a compaction must be undone
}

// inspect checks that dir holds every write that was acknowledged, and changes nothing.
// It must run before badger opens dir, because badger destroys the evidence: it truncates a
// log at the first bad entry, and deletes the tables that a damaged MANIFEST leaves out.
func inspect(dir string) (*inspection, error) {
	in := &inspection{dir: dir, logEnds: make(map[string]int64)}
	acknowledged, hasAckFile, err := readAck(dir)
	if err = errors.Join(err, checkDamageFile(dir)); err != nil {
		return nil, err
	}
	in.isNew = !hasAckFile
	tables, logs, err := in.list()
	if err != nil {
		return nil, err
	}
	// A new database gets its MANIFEST, a log, ACKNOWLEDGED and its first write, in that
	// order. A crash can leave any prefix of those, but a later one without an earlier one
	// means that a file has been lost.
	manifest, err := readManifest(dir)
	if errors.Is(err, os.ErrNotExist) && !hasAckFile && len(tables)+len(logs) == 0 {
		return in, nil
	} else if err != nil {
		return nil, asDamage(badger.ManifestFilename, err)
	}
	named := slices.Sorted(maps.Keys(manifest.Tables))
	if in.undo, err = readRestorePoint(dir, manifest); err != nil {
		return nil, asDamage(undoFile, err)
	} else if in.undo != nil {
		named = in.undo.ids()
	}
	if err := in.readTables(named, tables); err != nil {
		return nil, err
	}
	if err := in.readLogs(logs); err != nil {
		return nil, err
	}
	if !hasAckFile && (in.version > 0 || len(tables) > 0) {
		return nil, damaged("%s is missing", ackFile)
	}
	if in.version < acknowledged {
		return nil, damaged("it acknowledged %d writes, and only %d can be read", acknowledged, in.version)
	}
	return in, nil
}

// list returns the numbers of the directory's tables and logs, and notes its leftovers.
func (in *inspection) list() (tables []uint64, logs map[uint64]string, err error) {
	files, err := os.ReadDir(in.dir)
	logs = make(map[uint64]string)
	for _, file := range files {
		name := file.Name()
		number, kind, _ := strings.Cut(name, ".")
		id, parseErr := strconv.ParseUint(number, 10, 64)
		numbered := parseErr == nil
		switch {
		case name == undoFile:
			in.hasUndoFile = true
		case name == "DISCARD", name == badger.KeyRegistryFileName, numbered && kind == "vlog":
			// These serve the value log and encryption, which are not used. They hold no
			// data, and badger creates them again.
			in.leftovers = append(in.leftovers, name)
		case numbered && kind == "sst":
			tables = append(tables, id)
		case numbered && kind == "mem":
			logs[id] = name
		}
	}
	return tables, logs, err
}

func readManifest(dir string) (manifest badger.Manifest, err error) {
	f, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if err != nil {
		return manifest, err
	}
	defer f.Close()
	replay := func() (err error) {
		manifest, _, err = badger.ReplayManifestFile(f, 0, settings(dir))
		return err
	}
	if recoverPanics(replay) == nil {
		return manifest, nil
	}
	// Badger calls a header that it could not read a wrong one. So the failure counts only if it
	// comes again once the file has been read.
	if _, err := io.Copy(io.Discard, io.NewSectionReader(f, 0, math.MaxInt64)); err != nil {
		return manifest, err
	}
	if _, err := f.Seek(0, io.SeekStart); err != nil {
		return manifest, err
	}
	err = recoverPanics(replay)
	return manifest, err
}

// readTables verifies every table that is named, in a sorted list. Any other table is a leftover.
func (in *inspection) readTables(named, present []uint64) error {
	for _, id := range named {
		version, size, err := verifyTable(in.dir, id)
		if err != nil {
			return err
		}
		in.version = max(in.version, version)
		in.tableBytes += size
	}
	for _, id := range present {
		if _, found := slices.BinarySearch(named, id); !found {
			in.leftovers = append(in.leftovers, table.IDToFilename(id))
		}
	}
	return nil
}

// readLogs checks that the logs, oldest first, go on from the tables' last version without
// a gap. A log that adds no version is a leftover.
func (in *inspection) readLogs(logs map[uint64]string) error {
	for _, id := range slices.Sorted(maps.Keys(logs)) {
		name := logs[id]
		log, err := readLog(filepath.Join(in.dir, name))
		switch {
		case err != nil:
			return asDamage(name, err)
		case log.last <= in.version:
			in.leftovers = append(in.leftovers, name)
		case log.first > in.version+1:
			return damaged("writes %d to %d, which came before %s, cannot be read", in.version+1, log.first-1, name)
		default:
			in.version = log.last
			in.logEnds[name] = log.end
			in.lastLog = id
			in.fullLogs = append(in.fullLogs, log.last)
		}
	}
	return nil
}

// repair removes whatever the inspection did not accept, because badger cannot be left to
// do so: it refuses an empty log, which a kill during the log's creation leaves behind, and
// it trusts the lengths in a torn entry.
//
// repair also syncs the MANIFEST and the logs. A killed process may have left writes that
// are only in the page cache, and they must be durable before any caller can read them.
func (in *inspection) repair() error {
	if in.isNew {
		// Whoever made the directory may not have synced its name. A parent that this process
		// may not read is not one that it has made it in.
		if err := syncFile(filepath.Dir(in.dir)); err != nil && !errors.Is(err, os.ErrPermission) {
			return err
		}
	}
	if err := syncFile(filepath.Join(in.dir, badger.ManifestFilename)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	for name, end := range in.logEnds {
		path := filepath.Join(in.dir, name)
		if err := errors.Join(os.Truncate(path, end), syncFile(path)); err != nil {
			return err
		}
	}
	for _, name := range in.leftovers {
		if err := os.Remove(filepath.Join(in.dir, name)); err != nil {
			return fmt.Errorf("tidying up: %w", err)
		}
	}
	// This needs space, which the leftovers may have taken. Until the restore point is removed,
	// a kill leads the next Open to the same tables.
	if in.undo != nil {
		if err := in.undo.restore(in.dir); err != nil {
			return err
		}
	}
	if in.hasUndoFile {
		return errors.Join(os.Remove(filepath.Join(in.dir, undoFile)), syncFile(in.dir))
	}
	return nil
}
