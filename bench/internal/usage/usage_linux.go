package usage

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

func ofProcess(pid int) Sample {
	// This is clock_getcpuclockid. /proc counts CPU time only in steps of 10 ms.
	const schedulerClock = 2
	var cpu unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|schedulerClock), &cpu) // zero says that it is not known
	return Sample{
		CPU:       time.Duration(cpu.Nano()),
		DiskBytes: procField(pid, "io", "write_bytes"),
		PeakBytes: []int64{procField(pid, "status", "VmHWM") << 10},
	}
}

func procField(pid int, file, name string) (value int64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	_, _ = fmt.Sscan(rest, &value) // zero says that it is not known
	return value
}

// InMemory reports whether dir is on a file system where a sync does nothing.
func InMemory(dir string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(dir, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
}
