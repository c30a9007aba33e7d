package nodeinfo

import (
	"errors"
	"os"
	"slices"
	"time"
)

// probes is how many syncs ProbeSync times.
const probes = 5

// A Disk describes the disk that holds a node's store.
type Disk struct {
	Free   int64         `json:"Free"`   // in bytes
	Needed int64         `json:"Needed"` // with fewer bytes free than this, the node refuses new transactions
	Sync   time.Duration `json:"Sync"`   // as ProbeSync measured it
	Error  string        `json:"Error"`
}

// ProbeSync returns the median time of a few syncs of a scratch file in dir. The store's own
// syncs would not do, because an idle node makes none.
func ProbeSync(dir string) (time.Duration, error) { return timeSyncs(dir, probes) }

// ProbeWrite writes and syncs a scratch file in dir, once.
func ProbeWrite(dir string) error {
	_, err := timeSyncs(dir, 1)
	return err
}

func timeSyncs(dir string, count int) (_ time.Duration, err error) {
	file, err := os.CreateTemp(dir, "probe-")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	// The file is removed while it is open, so that a crash leaves nothing behind.
	if err := os.Remove(file.Name()); err != nil {
		return 0, err
	}
	page := make([]byte, 4096)
	times := make([]time.Duration, count)
	for i := range times {
		began := time.Now()
		if _, err := file.WriteAt(page, 0); err != nil {
			return 0, err
		}
		if err := file.Sync(); err != nil {
			return 0, err
		}
		times[i] = time.Since(began)
	}
	slices.Sort(times)
	return times[count/2], nil
}
