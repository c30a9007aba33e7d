package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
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

// asDamage turns a failure to read the named file into ErrDamaged, unless the fault is the
// process's own, such as a lack of permission or of file descriptors.
func asDamage(name string, err error) error {
	var errno syscall.Errno
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrNotExist):
		return damaged("%s is missing", name)
	case errors.As(err, &errno) && errno != syscall.EIO:
		return err
	default:
		// Badger's messages run to many lines, and may quote the data.
		return damaged("%s: %.100q", name, err)
	}
}

// recoverPanics calls read, and returns a panic or a memory fault as an error. Badger
// panics on some damaged input, and the kernel raises a fault when it cannot read a page
// of a mapped file.
func recoverPanics(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("reading it failed: %v", cause)
		}
	}()
	return read()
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

func syncFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
