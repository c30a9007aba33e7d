package badgerdb

import (
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// A restorePoint is the database's files at one moment. While it is pinned, it keeps an
// iterator open, which stops badger from deleting the tables and logs of that moment.
type restorePoint struct {
	number       uint64 // rises with time
	manifest     *os.File
	manifestSize int64 // badger only appends, so the start of the file stays as it was
	txn          *badger.Txn
	iterator     *badger.Iterator
	pins         atomic.Int32
}

// newRestorePoint returns one that is pinned once.
func newRestorePoint(db *badger.DB, dir string, number uint64) (*restorePoint, error) {
	manifest, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if err != nil {
		return nil, asIOError(err)
	}
	p := &restorePoint{number: number, manifest: manifest, txn: db.NewTransaction(false)}
	p.iterator = p.txn.NewIterator(badger.IteratorOptions{})
	p.pins.Store(1)
	info, err := manifest.Stat()
	if err != nil {
		p.unpin()
		return nil, asIOError(err)
	}
	p.manifestSize = info.Size()
	return p, nil
}

// unpin does nothing if p is nil.
func (p *restorePoint) unpin() {
	if p != nil && p.pins.Add(-1) == 0 {
		p.iterator.Close()
		p.txn.Discard()
		p.manifest.Close()
	}
}
