package history

import (
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func newLog(t *testing.T, streams ...string) *Log {
	t.Helper()
	log, err := Create(filepath.Join(t.TempDir(), "history"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	for _, stream := range streams {
		log.Follow(strings.NewReader(stream), func(Entry) {})
	}
	return log
}

func TestATransferWithoutAWholeReportIsUnknown(t *testing.T) {
	log := newLog(t, `{"kind":"ready"}
{"kind":"began","tx":"a","intent":"commit","legs":[{"resource":"r","account":"1","delta":-2}]}
{"kind":"began","tx":"b"}
{"kind":"halted","tx":"b"}
{"kind":"committed","tx":"a"}
{"kind":"committed","tx":"b"`, `{"kind":"began","tx":"c","intent":"fail"}
{"kind":"aborted","tx":"c"}
`)
	want := []Transfer{{"a", Commit, []Leg{{"r", "1", -2}}, Committed}, {Tx: "b", Outcome: Unknown}, {Tx: "c", Intent: Fail, Outcome: Aborted}}
	if got, err := log.Transfers(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and %v, want %+v", got, err, want)
	}
	if got := log.Reported(); got != (Counts{Committed: 1, Aborted: 1}) {
		t.Errorf("reported %+v", got)
	}
}

func TestADamagedHistoryIsRefused(t *testing.T) {
	const began = `{"kind":"began","tx":"a"}` + "\n"
	for want, stream := range map[string]string{
		"line 2":          began + "panic\n",
		"buffer full":     strings.Repeat(" ", maxLine) + began,
		"two transfers":   began + began,
		"but never began": `{"kind":"committed","tx":"a"}` + "\n",
	} {
		if _, err := newLog(t, stream, "").Transfers(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
