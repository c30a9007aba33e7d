package badgerdb

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

// An inspection is what a sound directory holds.
type inspection struct {
	dir        string
	version    uint64 // the last
	tableBytes int64
	logEnds    map[string]int64 // of the logs that hold versions which no table does
	leftovers  []string         // files that hold nothing of the database
}

// inspect changes nothing. Badger would: it cuts a log at the first bad entry, and
// deletes the tables that a damaged MANIFEST leaves out.
func inspect(dir string) (*inspection, error) {
	in := &inspection{dir: dir, logEnds: make(map[string]int64)}
	acknowledged, hasAckFile, err := readAck(dir)
	if err = errors.Join(err, checkDamageFile(dir)); err != nil {
		return nil, err
	}
	tables, logs, err := in.list()
	if err != nil {
		return nil, err
	}
	// A database is made in this order: the MANIFEST, a log, the mark, the first write.
	manifest, err := readManifest(dir)
	if errors.Is(err, os.ErrNotExist) && !hasAckFile && len(tables)+len(logs) == 0 {
		return in, nil
	} else if err != nil {
		return nil, asDamage(badger.ManifestFilename, err)
	}
	if err := in.readTables(manifest, tables); err != nil {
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

func (in *inspection) list() (tables []uint64, logs map[uint64]string, err error) {
	files, err := os.ReadDir(in.dir)
	logs = make(map[uint64]string)
	for _, file := range files {
		name := file.Name()
		number, kind, _ := strings.Cut(name, ".")
		id, parseErr := strconv.ParseUint(number, 10, 64)
		switch {
		case name == "DISCARD" || name == badger.KeyRegistryFileName || parseErr == nil && kind == "vlog":
			// With no value log and no encryption these are empty, and badger makes them anew.
			in.leftovers = append(in.leftovers, name)
		case parseErr == nil && kind == "sst":
			tables = append(tables, id)
		case parseErr == nil && kind == "mem":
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
	err = recoverPanics(func() (err error) {
		manifest, _, err = badger.ReplayManifestFile(f, 0, settings(dir))
		return err
	})
	return manifest, err
}

func (in *inspection) readTables(manifest badger.Manifest, present []uint64) error {
	for _, id := range slices.Sorted(maps.Keys(manifest.Tables)) {
		version, size, err := verifyTable(in.dir, id)
		if err != nil {
			return err
		}
		in.version, in.tableBytes = max(in.version, version), in.tableBytes+size
	}
	for _, id := range present {
		if _, named := manifest.Tables[id]; !named {
			in.leftovers = append(in.leftovers, table.IDToFilename(id))
		}
	}
	return nil
}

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
			in.version, in.logEnds[name] = log.last, log.end
		}
	}
	return nil
}

// repair leaves badger only what the inspection has read: it refuses a log that was
// created and not yet sized, and trusts the lengths in a torn entry. And what a killed
// process left in the page cache must be durable before anybody is told of it.
func (in *inspection) repair() error {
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
	return nil
}
