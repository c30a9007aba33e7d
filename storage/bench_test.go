package storage

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
)

const benchBatch = 250

// A load commits as a busy node does: each batch closes the one before it. Its
// deadlines are a millisecond apart.
type load struct {
	count int64
	last  []*acceptor.Record
}

func (l *load) commitBatch(b *testing.B, s *Store, retained int64) {
	const start = 1_800_000_000_000
	var records []*acceptor.Record
	for _, rec := range l.last {
		records = append(records, finished(rec))
	}
	for range benchBatch {
		l.count++
		records = append(records, voted(uint64(l.count), start+l.count))
	}
	l.last = records[len(records)-benchBatch:]
	s.Forget(start + l.count - retained)
	commit(b, s, records...)
}

// BenchmarkTenTimesTheRecords compares the peaks of a run's first tenth with those of
// the rest. Both ratios should stay under 1.5.
func BenchmarkTenTimesTheRecords(b *testing.B) {
	const retained, tenth = 100_000, 300_000
	for b.Loop() {
		s, l := open(b, b.TempDir()), new(load)
		peaks := func(until int64) (disk, heap float64) {
			for l.count < until {
				l.commitBatch(b, s, retained)
				used, _, err := s.Space()
				must(b, err)
				if disk = max(disk, float64(used)); l.count%(40*benchBatch) == 0 {
					var m runtime.MemStats
					runtime.ReadMemStats(&m)
					heap = max(heap, float64(m.Sys-m.HeapReleased))
				}
			}
			return disk, heap
		}
		disk, heap := peaks(tenth)
		laterDisk, laterHeap := peaks(10 * tenth)
		b.ReportMetric(laterDisk/(1<<20), "disk-MiB")
		b.ReportMetric(laterDisk/disk, "disk-ratio")
		b.ReportMetric(laterHeap/(1<<20), "memory-MiB")
		b.ReportMetric(laterHeap/heap, "memory-ratio")
		must(b, s.Close())
	}
}

// BenchmarkOpenAMillion opens a store that has been forgetting for a while.
func BenchmarkOpenAMillion(b *testing.B) {
	const retained = 1_000_000
	closed, killed := b.TempDir(), ""
	s, l := open(b, closed), new(load)
	for l.count < retained*3/2 {
		l.commitBatch(b, s, retained)
	}
	// A copy during which no file came or went is what a kill would leave.
	list := func() []string {
		names, err := filepath.Glob(filepath.Join(closed, "*"))
		must(b, err)
		return names
	}
	for awaitCollection(b, s); killed == ""; {
		before, dir := list(), b.TempDir()
		if os.CopyFS(dir, os.DirFS(closed)) == nil && slices.Equal(list(), before) {
			killed = dir
		}
	}
	must(b, s.Close())
	for name, from := range map[string]string{"closed": closed, "killed": killed} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				dir := b.TempDir()
				must(b, os.CopyFS(dir, os.DirFS(from)))
				b.StartTimer()
				s := open(b, dir)
				b.StopTimer()
				used, _, err := s.Space()
				must(b, err)
				b.ReportMetric(float64(used)/(1<<20), "disk-MiB")
				must(b, s.Close())
				must(b, os.RemoveAll(dir))
				b.StartTimer()
			}
		})
	}
}

// BenchmarkALargeStore fills a store, and then replaces all of its records. It shows
// what compaction costs once old records are being deleted.
func BenchmarkALargeStore(b *testing.B) {
	const retained, stage = 2_000_000, 1_000_000
	for b.Loop() {
		s, l := open(b, b.TempDir()), new(load)
		var before, after syscall.Rusage
		var read, written, micros, disk, memory, slowest []int64
		for l.count < 2*retained {
			must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &before))
			var longest time.Duration
			for range stage / benchBatch {
				began := time.Now()
				l.commitBatch(b, s, retained)
				longest = max(longest, time.Since(began))
			}
			must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &after))
			used, _, err := s.Space()
			must(b, err)
			read = append(read, (after.Inblock-before.Inblock)*512/stage)
			written = append(written, (after.Oublock-before.Oublock)*512/stage)
			micros = append(micros, (after.Utime.Nano()+after.Stime.Nano()-before.Utime.Nano()-before.Stime.Nano())/1000/stage)
			disk, memory, slowest = append(disk, used>>20), append(memory, after.Maxrss>>10), append(slowest, longest.Milliseconds())
		}
		b.Logf("by millions of records:\nbytes read for each %v\nbytes written for each %v\nµs of CPU for each %v\nMiB of disk %v\nMiB of memory so far %v\nms of the slowest commit %v",
			read, written, micros, disk, memory, slowest)
		b.ReportMetric(float64(slices.Max(written)), "worst-bytes-written/record")
		must(b, s.Close())
	}
}
