package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// Errors for which a database is refused.
var (
	// ErrDamaged says that the database may have lost something that it acknowledged.
	ErrDamaged = errors.New("the store is damaged")
	// ErrNewerFormat says that a later version of this program wrote it.
	ErrNewerFormat = errors.New("a newer pcnode wrote the store")
	// ErrFull says that its disk has too little free space to go on.
	ErrFull = errors.New("the store's disk is full")
)

// damageFile records damage that was found while the database ran. Open could not be sure
// to find it again, because a compaction may since have copied the damaged data into a
// table with good checksums.
const damageFile = "DAMAGED"

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// asDamage classifies a failure to read the named file. The file is damaged if it is missing,
// or if it was read and its contents are wrong. If the system could not read it, it may be whole.
func asDamage(name string, err error) error {
	switch err = asIOError(err); {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrNotExist):
		return damaged("%s is missing", name)
	case errors.Is(err, ErrIO):
		return err
	default:
		// Badger's messages run to many lines, and may quote the data.
		return damaged("%s: %.100q", name, err)
	}
}

func writeDamageFile(dir string, damage error) error {
	path := filepath.Join(dir, damageFile)
	return errors.Join(os.WriteFile(path, []byte(damage.Error()+"\n"), 0o600), syncFile(path), syncFile(dir))
}

func checkDamageFile(dir string) error {
	note, err := os.ReadFile(filepath.Join(dir, damageFile))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return asDamage(damageFile, err)
	}
	return damaged("an earlier run found %.200q", note)
}

// fsync is a variable so that a test can see which directories are synced. On ext4 a power cut
// cannot show that, because syncing a new file there also syncs its name.
var fsync = (*os.File).Sync

func syncFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(fsync(f), f.Close())
}
