package inspect

import (
	"encoding/hex"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestParseIDTakesWhatADatabaseShows(t *testing.T) {
	const id = "pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1"
	inHex := func(s string) string { return hex.EncodeToString([]byte(s)) }
	for _, text := range []string{
		id, id + ".2", " '" + id + ".2';\r\n", "| " + id + ".2@1abc |", "“" + id + "”", "\ufeff" + id,
		"'" + id + "','.2@1abc'", "'" + id + "', '.2@1abc', 1",
		"0x" + strings.ToUpper(inHex(id+".2@1abc")), "X'" + inHex(id) + "',X'" + inHex(".2@1abc") + "',1",
	} {
		if got, err := ParseID(text); err != nil || got.String() != id {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "hunter2", id[:20], id + ".", id + "-1", "0x00", "'other','',1"} {
		if got, err := ParseID(text); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
}

func TestPrintableIsOneShortInertLine(t *testing.T) {
	if got, want := Printable(" a\r\n\tb\x1b[2J\u202e\xff "), "a b\ufffd[2J\ufffd\ufffd"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := Printable(strings.Repeat("é", 2*maxText)); utf8.RuneCountInString(got) != maxText || !strings.HasSuffix(got, "é...") {
		t.Errorf("a long text gives %q", got)
	}
}
