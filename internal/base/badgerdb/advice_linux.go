package badgerdb

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	reclaimPeriod = 50 * time.Millisecond
	// reclaimSlack is how far the resident part of the process's files may grow unchecked.
	reclaimSlack = 12 << 20
	// keptKiB of a table may stay. A watch reads the head of every index several times a
	// second, and would fetch each from the disk again.
	keptKiB = 32
)

// A mapping is where one of badger's numbered files lies in memory.
type mapping struct {
	start, end  uintptr
	number      int
	residentKiB int // only smaps tells
}

// mappings reads /proc/self/maps or smaps for dir's files with one extension.
func mappings(list, dir, ext string) (found []mapping) {
	f, err := os.Open("/proc/self/" + list)
	if err != nil {
		return nil
	}
	defer f.Close()
	prefix, ours := []byte(" "+dir+"/"), false
	for lines := bufio.NewScanner(f); lines.Scan(); {
		line := lines.Bytes()
		if _, name, inDir := bytes.Cut(line, prefix); inDir && bytes.HasSuffix(name, []byte(ext)) {
			var m mapping
			_, err := fmt.Sscanf(string(line[:bytes.IndexByte(line, ' ')])+" "+string(name), "%x-%x %d", &m.start, &m.end, &m.number)
			if ours = err == nil; ours {
				found = append(found, m)
			}
		} else if ours && bytes.HasPrefix(line, []byte("Rss:")) {
			_, _ = fmt.Sscanf(string(line), "Rss: %d", &found[len(found)-1].residentKiB)
			ours = false
		}
	}
	return found
}

// advise must change no contents, since the address may have been given to something
// else since the list was read. The call is raw so as to keep the processor: after each
// ordinary one the goroutine would queue behind the compaction that it must keep up with.
func (m mapping) advise(advice uintptr) {
	_, _, _ = unix.RawSyscall(unix.SYS_MADVISE, m.start, m.end-m.start, advice)
}

// reclaimTableMemory has the kernel reclaim the memory of dir's tables, until quit is closed.
// Badger writes and compacts tables through mappings that it keeps, so resident memory
// would grow with the store although old tables are hardly read.
func reclaimTableMemory(dir string, quit <-chan struct{}) {
	least := 0
	for tick := time.Tick(reclaimPeriod); ; {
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

// keepLogPagesSmall turns off reading ahead in each new log. That would cache the log in
// large folios, and each sync would write the whole of one: thirty times the bytes.
func (d *DB) keepLogPagesSmall() {
	if d.nextLog != "" && unix.Access(d.nextLog, unix.F_OK) != nil {
		return
	}
	last := 0
	for _, m := range mappings("maps", d.dir, ".mem") {
		m.advise(unix.MADV_RANDOM)
		last = max(last, m.number)
	}
	d.nextLog = filepath.Join(d.dir, fmt.Sprintf("%05d.mem", last+1))
}
