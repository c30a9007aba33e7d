package badgerdb

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"syscall"

	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

// A tableFile is a table that is mapped a second time, apart from badger's own mapping,
// so that it can be read with its checksums verified.
type tableFile struct {
	id    uint64
	path  string
	data  []byte
	table *table.Table
}

// openTable maps a table and verifies its index.
func openTable(dir string, id uint64) (*tableFile, error) {
	t := &tableFile{id: id, path: table.NewFilename(id, dir)}
	err := t.check(func() (err error) {
		if t.data, err = mapFile(t.path); err == nil {
			t.table, err = parseTable(t.data, id)
		}
		return err
	})
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func parseTable(data []byte, id uint64) (*table.Table, error) {
	return table.OpenInMemoryTable(data, id, &table.Options{ChkMode: options.OnBlockRead})
}

func mapFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		return nil, errors.New("it is empty")
	}
	data, err := syscall.Mmap(int(f.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		return nil, &os.PathError{Op: "mmap", Path: path, Err: err}
	}
	return data, nil
}

func (t *tableFile) close() {
	if t.data != nil {
		_ = syscall.Munmap(t.data) // it fails only for what is not a mapping
	}
}

// check calls read, and tells whether its failure is damage to this table or an I/O error.
//
// Through a mapping the two look alike: a page that the disk cannot read gives a fault, but
// so does a truncated file, and badger turns some faults into panics. So the file is read
// again with system calls, which name their errors.
func (t *tableFile) check(read func() error) error {
	name := table.IDToFilename(t.id)
	failure := recoverPanics(read)
	if _, named := errors.AsType[*os.PathError](failure); failure == nil || named {
		return asDamage(name, failure)
	}
	data, err := os.ReadFile(t.path)
	if err != nil {
		return asDamage(name, err)
	}
	if !errors.Is(failure, errFault) && !errors.Is(failure, errPanicked) {
		return asDamage(name, failure)
	}
	err = recoverPanics(func() error {
		whole, err := parseTable(data, t.id)
		if err != nil {
			return err
		}
		return whole.VerifyChecksum()
	})
	if err != nil {
		return damaged("%s: %.100q", name, err)
	}
	return fmt.Errorf("%s: %w", name, errFault)
}

// verifyTable verifies every block, and returns the table's last version and its size.
func verifyTable(dir string, id uint64) (version uint64, size int64, err error) {
	t, err := openTable(dir, id)
	if err != nil {
		return 0, 0, err
	}
	defer t.close()
	return t.table.MaxVersion(), t.table.Size(), t.check(t.table.VerifyChecksum)
}

// verifyRange verifies the blocks that a walk from one key to the other reads. The table's
// range of keys must overlap the walk's.
//
// A table's iterator just ends at a bad block. Ending before the table's last key, and
// before any key beyond the walk, therefore means damage.
func (t *tableFile) verifyRange(from, to []byte, reverse bool) error {
	// Badger seeks backwards by seeking forwards and taking one step back, and drops the
	// error of the first part. So the forward seek, which may enter a later block, is
	// verified by itself.
	if reverse && bytes.Compare(from, y.ParseKey(t.table.Biggest())) <= 0 {
		if err := t.verifyRange(from, from, false); err != nil {
			return err
		}
	}
	return t.check(func() error {
		flags := table.NOCACHE
		version := uint64(math.MaxUint64) // a key's versions are sorted newest first
		last := t.table.Biggest()
		beyond := 1 // what bytes.Compare gives for a key that is past to
		if reverse {
			flags |= table.REVERSED
			version = 0
			last = t.table.Smallest()
			beyond = -1
		}
		it := t.table.NewIterator(flags)
		defer it.Close()
		for it.Seek(y.KeyWithTs(from, version)); it.Valid(); it.Next() {
			if bytes.Equal(it.Key(), last) || bytes.Compare(y.ParseKey(it.Key()), to) == beyond {
				return nil
			}
		}
		return errors.New("a block fails its checksum")
	})
}
