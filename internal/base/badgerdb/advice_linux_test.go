package badgerdb

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestNoLogIsReadAhead(t *testing.T) {
	d, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	commit := func(key string, size int) {
		var b Batch
		b.Put([]byte(key), make([]byte, size))
		if err := d.Commit(&b); err != nil {
			t.Fatal(err)
		}
	}
	for i := range 3 * memTableSize / maxValue {
		commit(fmt.Sprint(i), maxValue)
	}
	commit("may start a log", 1)
	commit("finds that log", 1)
	mappings, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Fatal(err)
	}
	logs := regexp.MustCompile(`(?s)`+regexp.QuoteMeta(d.dir)+`/(\d+)\.mem\n.*?VmFlags:([^\n]*)`).FindAllStringSubmatch(string(mappings), -1)
	if !slices.ContainsFunc(logs, func(m []string) bool { return m[1] >= "00003" }) {
		t.Fatalf("of %d logs, none is the third", len(logs))
	}
	for _, m := range logs {
		if !slices.Contains(strings.Fields(m[2]), "rr") {
			t.Errorf("log %s has the flags%s", m[1], m[2])
		}
	}
}

func TestMappingsListEveryTableAndWhatIsResident(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a 7 b")
	for batch := range 2 { // closing writes a table
		db := open(t, dir)
		var b Batch
		b.Put(part(batch, 0))
		check(t, db.Commit(&b))
		check(t, db.Close())
	}
	db := open(t, dir)
	defer db.Close()
	var want, got []int
	for _, table := range db.db.Tables() { // this reads each one's index
		want = append(want, int(table.ID))
	}
	for _, m := range mappings("smaps", db.dir, ".sst") {
		if got = append(got, m.number); m.residentKiB == 0 || m.residentKiB > int(m.end-m.start)>>10 {
			t.Errorf("%+v", m)
		}
	}
	if slices.Sort(got); len(want) != 2 || !slices.Equal(got, want) {
		t.Errorf("tables %v are mapped, and badger has %v", got, want)
	}
}
