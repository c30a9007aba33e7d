package storage

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
)

const benchBatch = 250

// A load commits as a busy node does: each batch closes the one before it. Its
// deadlines are a millisecond apart.
type load struct {
	count int64
	last  []*acceptor.Record
}

func (l *load) step(b *testing.B, s *Store, retained int64) {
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
				l.step(b, s, retained)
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
		l.step(b, s, retained)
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
