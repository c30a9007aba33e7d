package inspect

import (
	"encoding/hex"
	"strings"
	"testing"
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
