package textutil

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestALineIsShortAndInert(t *testing.T) {
	if got, want := Printable(" a\r\n\tb\x1b[2J\u202e\xff "), "a b\ufffd[2J\ufffd\ufffd"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := Printable(strings.Repeat("é", 2*maxText)); utf8.RuneCountInString(got) != maxText || !strings.HasSuffix(got, "é...") {
		t.Errorf("a long text gives %q", got)
	}
}
