package badgerdb

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"
	"google.golang.org/protobuf/proto"
)

// undoFile holds a restore point while a compaction may have lost a table. It is named like a
// value log because every release deletes those when it opens a store. One that knows no restore
// points therefore leaves no stale one behind.
//
// It holds a byte that is 1 if the database was closing, the tables as a change to a MANIFEST,
// and the big-endian CRC-32C of the two.
const undoFile = "000000.vlog"

// manifestHeader is badger's magic number and the version of its format.
const manifestHeader = "Bdgr\x00\x00\x00\x08"

// pinFiles stops badger from deleting its current tables and logs, until unpin is called.
func pinFiles(db *badger.DB) (unpin func()) {
	txn := db.NewTransaction(false)
	iterator := txn.NewIterator(badger.IteratorOptions{})
	return func() {
		iterator.Close()
		txn.Discard()
	}
}

// A restorePoint is the database's tables at one moment, which stay on disk until it is dropped.
// Later writes are in the logs, or in the tables that logs have since become.
type restorePoint struct {
	tables pb.ManifestChangeSet
	// closing says that no write follows, so the logs that are pinned hold all the rest. The
	// tables that they become are then left out, because a compaction may have deleted some.
	closing  bool
	recorded bool
	unpin    func()
}

// newRestorePoint must not run while a compaction changes the tables.
func newRestorePoint(db *badger.DB) *restorePoint {
	for {
		tables := db.Tables()
		p := &restorePoint{unpin: pinFiles(db)}
		if len(db.Tables()) != len(tables) {
			p.unpin() // a log has become a table, so it is not known which of the two is pinned
			continue
		}
		for _, t := range tables {
			p.add(t.ID, t.Level)
		}
		return p
	}
}

func (p *restorePoint) add(id uint64, level int) {
	p.tables.Changes = append(p.tables.Changes, &pb.ManifestChange{Id: id, Op: pb.ManifestChange_CREATE, Level: uint32(level)})
}

// record makes the next Open go back to p.
func (p *restorePoint) record(dir *os.File) error {
	if p.recorded {
		return nil
	}
	p.recorded = true
	data := []byte{0}
	if p.closing {
		data[0] = 1
	}
	data, err := proto.MarshalOptions{}.MarshalAppend(data, &p.tables)
	if err == nil {
		err = writeSynced(filepath.Join(dir.Name(), undoFile), binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)))
	}
	if err == nil {
		err = fsync(dir)
	}
	return asIOError(err)
}

// drop lets badger delete the files, once no Open can want them.
func (p *restorePoint) drop(dir *os.File) error {
	if p.recorded {
		if err := errors.Join(os.Remove(filepath.Join(dir.Name(), undoFile)), fsync(dir)); err != nil {
			return asIOError(err)
		}
	}
	p.unpin()
	return nil
}

// readRestorePoint returns the tables that dir must go back to, or nil if the MANIFEST stands.
func readRestorePoint(dir string, manifest badger.Manifest) (*restorePoint, error) {
	data, err := os.ReadFile(filepath.Join(dir, undoFile))
	end := len(data) - crc32.Size
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	if end < 1 || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return nil, nil // a compaction changes nothing until the whole file is durable
	}
	p := &restorePoint{closing: data[0] == 1}
	if err := proto.Unmarshal(data[1:end], &p.tables); err != nil {
		return nil, err
	}
	before := p.ids()
	removed := func(id uint64) bool { _, named := manifest.Tables[id]; return !named }
	if !slices.ContainsFunc(before, removed) && !p.closing {
		return nil, nil
	}
	for id, t := range manifest.Tables {
		// Logs become tables of the first level. So does a merger of such tables, which only
		// repeats what they hold.
		if t.Level == 0 && !p.closing && !slices.Contains(before, id) {
			p.add(id, 0)
		}
	}
	return p, nil
}

func (p *restorePoint) ids() (ids []uint64) {
	for _, t := range p.tables.Changes {
		ids = append(ids, t.Id)
	}
	slices.Sort(ids)
	return ids
}

// restore replaces the MANIFEST atomically and durably.
func (p *restorePoint) restore(dir string) error {
	change, err := proto.Marshal(&p.tables)
	if err != nil {
		return err
	}
	data := binary.BigEndian.AppendUint32([]byte(manifestHeader), uint32(len(change)))
	data = binary.BigEndian.AppendUint32(data, crc32.Checksum(change, castagnoli))
	path := filepath.Join(dir, badger.ManifestFilename)
	if err := writeSynced(path+".new", append(data, change...)); err != nil {
		return err
	}
	return errors.Join(os.Rename(path+".new", path), syncFile(dir))
}

func writeSynced(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, fsync(f), f.Close())
}
