package textutil

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func read(t *testing.T, data string) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
		t.Fatal(err)
	}
	return ReadFile(path, 16)
}

func TestReadDecodes(t *testing.T) {
	for name, c := range map[string]struct{ data, want string }{
		"empty":              {"", ""},
		"UTF-8":              {"é\ufffd\n", "é\ufffd\n"},
		"mark and CRLF":      {"\xef\xbb\xbfa\r\nb\r\n", "a\nb\n"},
		"CR":                 {"a\rb\r", "a\nb\n"},
		"CR within a line":   {"a\rb\n", "a\rb\n"},
		"UTF-16LE":           {"\xff\xfe\xe9\x00\r\x00\n\x00\x3d\xd8\x00\xde", "é\n😀"},
		"UTF-16BE":           {"\xfe\xff\x00\xe9\xd8\x3d\xde\x00", "é😀"},
		"UTF-16LE, no mark":  {"a\x00b\x00", "ab"},
		"UTF-16BE, no mark":  {"\x00a\x00b", "ab"},
		"exactly at a limit": {"0123456789abcdef", "0123456789abcdef"},
	} {
		if got, err := read(t, c.data); got != c.want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}

func TestReadRefusesByLine(t *testing.T) {
	for name, c := range map[string]struct {
		data string
		line int
		want error
	}{
		"Windows-1252":    {"a\r\nb\r\ncaf\xe9\r\n", 3, errCodePage},
		"binary":          {"ab\n\x00", 2, errNUL},
		"UTF-32":          {"\xff\xfe\x00\x00a\x00\x00\x00", 1, errNUL},
		"odd length":      {"\xff\xfe\n\x00a", 2, errUTF16},
		"lone surrogate":  {"\xff\xfe\x3d\xd8a\x00", 1, errUTF16},
		"final surrogate": {"\xff\xfe\x3d\xd8", 1, errUTF16},
	} {
		_, err := read(t, c.data)
		if e, ok := errors.AsType[*FileError](err); !ok || e.Line != c.line || !errors.Is(err, c.want) {
			t.Errorf("%s: got %v; want line %d: %v", name, err, c.line, c.want)
		}
	}
}

func TestReadRefusesWholeFiles(t *testing.T) {
	if text, err := read(t, "0123456789abcdefg"); err == nil {
		t.Errorf("read %q from a file over the limit", text)
	}
	if _, err := ReadFile(filepath.Join(t.TempDir(), "absent"), 1); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v for an absent file", err)
	}
}

func TestReadDataKeepsWhatMayBeData(t *testing.T) {
	for data, want := range map[string]string{
		"'a\r\nb';\n":      "'a\r\nb';\n",
		"'a\r\nb';\r\n":    "'a\nb';\n",
		"'a\r\r\nb';\r\n":  "'a\r\nb';\n",
		"a\rb\r":           "a\nb\n",
		"\ufeff'\xff\x80'": "'\xff\x80'",
		"\xff\xfe\xe9\x00": "é",
	} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadData(path, 16); got != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", data, got, err, want)
		}
	}
}
