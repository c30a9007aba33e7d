package badgerdb

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// advise gives the kernel advice on badger's mappings of dir's files with one extension,
// and returns the highest of their numbers. The advice must change no contents, since an
// address may have been given to something else since the list was read.
func advise(dir, ext string, advice uintptr) (last int) {
	mappings, _ := os.ReadFile("/proc/self/maps")
	for line := range strings.Lines(string(mappings)) {
		_, name, ours := strings.Cut(line, " "+dir+"/")
		if !ours || !strings.HasSuffix(name, ext+"\n") {
			continue
		}
		var start, end uintptr
		var number int
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err == nil {
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, advice)
		}
		if _, err := fmt.Sscanf(name, "%d", &number); err == nil {
			last = max(last, number)
		}
	}
	return last
}

// pageOutTables tells the kernel to reclaim the memory of dir's tables. Badger
// writes a table through a mapping and keeps it, so resident memory would grow with
// the store although old tables are hardly read.
func pageOutTables(dir string) { advise(dir, ".sst", unix.MADV_PAGEOUT) }

// keepLogPagesSmall turns off reading ahead in each new log. That would cache the log in
// large folios, and each sync would write the whole of one: thirty times the bytes.
func (d *DB) keepLogPagesSmall() {
	if d.nextLog != "" && unix.Access(d.nextLog, unix.F_OK) != nil {
		return
	}
	d.nextLog = filepath.Join(d.dir, fmt.Sprintf("%05d.mem", advise(d.dir, ".mem", unix.MADV_RANDOM)+1))
}
