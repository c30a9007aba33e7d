package resource

import (
	"strings"
	"testing"
)

func TestOpenDoesNotConnect(t *testing.T) {
	for _, url := range []string{"postgres://u@127.0.0.1:1/d", "postgresql://u@127.0.0.1:1/d", "kv://:secret@127.0.0.1:1"} {
		r, err := Open("a", url)
		if err != nil {
			t.Fatalf("%s: %v", url, err)
		}
		if err := r.Close(); err != nil {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestBadURLsAreRefusedWithoutTheirPasswords(t *testing.T) {
	for url, want := range map[string]string{
		"oracle://u:hunter2@h/d":                           "oracle:// is not supported; the supported schemes are postgres://, postgresql://, mysql://, mariadb://, kv://",
		"u:hunter2@h/d":                                    "must start with one of postgres://",
		"postgres://u:hunter2@h:port/d":                    "",
		"postgres://u:hunter2/x@h/d":                       "",
		"postgres://u:a@hunter2%@h/d":                      "",
		"postgres://h/d?password=hunter2&sslmode=whenever": "",
		"kv://:hunter2@":                                   "",
	} {
		r, openErr := Open("a", url)
		db, sqlErr := OpenSQL("a", url)
		for _, err := range []error{openErr, sqlErr} {
			if err == nil || r != nil || db != nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%s: got %v", url, err)
			}
		}
	}
}
