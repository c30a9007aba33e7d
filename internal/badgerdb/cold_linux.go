package badgerdb

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// pageOutTables tells the kernel to reclaim the memory of dir's tables. Badger
// writes a table through a mapping and keeps it, so resident memory would grow with
// the store although old tables are hardly read.
//
// It is only advice, and unlike MADV_DONTNEED it changes no contents, even if an
// address has been given to something else since the list was read.
func pageOutTables(dir string) {
	mappings, _ := os.ReadFile("/proc/self/maps")
	for line := range strings.Lines(string(mappings)) {
		if !strings.HasSuffix(line, ".sst\n") || !strings.Contains(line, dir) {
			continue
		}
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err == nil {
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_PAGEOUT)
		}
	}
}
