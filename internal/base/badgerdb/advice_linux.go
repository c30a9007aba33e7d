package badgerdb

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pageOutPeriod = 50 * time.Millisecond
	// reclaimSlack is how far the resident memory of the process's mapped files may grow
	// before the tables are paged out.
	reclaimSlack = 12 << 20
	// A table with at most keptKiB resident is not paged out. The tableWatcher reads the
	// head of every index several times a second, and would fetch each from the disk again.
	keptKiB = 32
)

// A mapping is where one of badger's numbered files lies in memory.
type mapping struct {
	start, end  uintptr
	number      int
	residentKiB int // zero unless read from smaps
}

// mappings reads /proc/self/maps or smaps for dir's files with one extension.
func mappings(list, dir, ext string) (found []mapping) {
	f, err := os.Open("/proc/self/" + list)
	if err != nil {
		return nil
	}
	defer f.Close()
	prefix := []byte(" " + dir + "/")
	ours := false // whether the lines being read describe the last mapping in found
	for lines := bufio.NewScanner(f); lines.Scan(); {
		line := lines.Bytes()
		if _, name, inDir := bytes.Cut(line, prefix); inDir && bytes.HasSuffix(name, []byte(ext)) {
			var m mapping
			addresses := line[:bytes.IndexByte(line, ' ')]
			_, err := fmt.Sscanf(string(addresses)+" "+string(name), "%x-%x %d", &m.start, &m.end, &m.number)
			ours = err == nil
			if ours {
				found = append(found, m)
			}
		} else if ours && bytes.HasPrefix(line, []byte("Rss:")) {
			_, _ = fmt.Sscanf(string(line), "Rss: %d", &found[len(found)-1].residentKiB)
			ours = false
		}
	}
	return found
}

// advise calls madvise on the mapping. The advice must be of a kind that changes no
// contents, because the address may have been reused since the list was read.
//
// The system call is raw so that the goroutine keeps its processor. After an ordinary one
// it would have to queue behind the compaction whose memory it is trying to reclaim.
func (m mapping) advise(advice uintptr) {
	_, _, _ = unix.RawSyscall(unix.SYS_MADVISE, m.start, m.end-m.start, advice)
}

// reclaimTableMemory has the kernel reclaim the memory of dir's tables, until quit is closed.
// Badger writes and compacts tables through mappings that it keeps, so resident memory
// would grow with the store although old tables are hardly read.
func reclaimTableMemory(dir string, quit <-chan struct{}) {
	least := 0 // the least that has been resident since the tables were last paged out
	for tick := time.Tick(pageOutPeriod); ; {
		select {
		case <-quit:
			return
		case <-tick:
		}
		if resident := residentFileBytes(); resident < least+reclaimSlack {
			least = min(least, resident)
			continue
		}
		pageOutTables(dir)
		least = residentFileBytes()
	}
}

func pageOutTables(dir string) {
	for _, m := range mappings("smaps", dir, ".sst") {
		if m.residentKiB > keptKiB {
			m.advise(unix.MADV_PAGEOUT)
		}
	}
}

func residentFileBytes() int {
	var size, resident, files int // in pages
	statm, _ := os.ReadFile("/proc/self/statm")
	_, _ = fmt.Sscan(string(statm), &size, &resident, &files)
	return files * os.Getpagesize()
}

// keepLogPagesSmall turns off read-ahead in each new log. Read-ahead would cache the log in
// large folios (groups of pages), and each sync would then write a whole folio, which is
// thirty times the bytes.
func (d *DB) keepLogPagesSmall() {
	for _, m := range mappings("maps", d.dir, ".mem") {
		m.advise(unix.MADV_RANDOM)
	}
}
