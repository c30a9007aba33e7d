package script

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

// clientFile moves the test to a directory of its own, and returns a configuration
// whose resources nothing here connects to.
func clientFile(t *testing.T, files map[string]string) *config.File {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range files {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return &config.File{Path: "client.toml", Resources: []config.Resource{
		{Name: "a", Value: "postgres://u@127.0.0.1:1/a"}, {Name: "k", Value: "kv://:secret@127.0.0.1:1"},
	}}
}

func open(t *testing.T, f *config.File, args ...string) (*Batch, error) {
	t.Helper()
	scripts, err := Read(f, args)
	if err != nil {
		t.Fatal(err)
	}
	return Open(scripts, nil)
}

func TestReadKeepsTheOrderAndNamesEachSource(t *testing.T) {
	f := clientFile(t, map[string]string{"b.sql": "SELECT 2"})
	a := f.Resources[0]
	want := []Script{{a, "SELECT 1=1", "argument 1 (a)"}, {a, "SELECT 2", "b.sql"}}
	if got, err := Read(f, []string{"a=\ufeffSELECT 1=1", "a=@b.sql"}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and %v, want %+v", got, err, want)
	}
}

func TestReadTellsMalformedArgumentsFromOtherMistakes(t *testing.T) {
	f := clientFile(t, map[string]string{"blank.sql": " \n"})
	for _, c := range []struct {
		args, want string
		malformed  bool
	}{
		{"", "give at least one", true},
		{"SELECT", "argument 1 is not NAME=SQL", true},
		{"a=x a=", "argument 2 (a) holds no SQL", true},
		{"a=@", "argument 1 (a) holds no SQL", true},
		{"a=@blank.sql", "blank.sql holds no SQL", true},
		{"a=caf\xe9", "is not UTF-8", true},
		{"z=x", `unknown resource "z"; the resources in client.toml are a, k`, false},
		{"a=@none.sql", "no such file", false},
	} {
		_, err := Read(f, strings.Fields(c.args))
		if _, malformed := errors.AsType[*ArgumentError](err); err == nil || !strings.Contains(err.Error(), c.want) || malformed != c.malformed {
			t.Errorf("%q: got %T %v, want %q", c.args, err, err, c.want)
		}
	}
}

func TestOpenTellsARefusedScriptFromAWrongResource(t *testing.T) {
	f := clientFile(t, nil)
	_, err := open(t, f, "a=SELECT 1", "a=COMMIT")
	if _, refused := errors.AsType[*RefusedError](err); !refused || !strings.HasPrefix(err.Error(), "argument 2 (a), line 1") {
		t.Errorf("a script that commits: got %T %v", err, err)
	}
	_, err = open(t, f, "a=SELECT 1", "k=SELECT 1")
	if _, refused := errors.AsType[*RefusedError](err); err == nil || refused {
		t.Errorf("a resource that runs no SQL: got %T %v", err, err)
	}
}

func TestOpenWarnsOfWhatIsProbablyNotMeant(t *testing.T) {
	f := clientFile(t, nil)
	f.Resources = append(f.Resources, config.Resource{Name: "m", Value: "mysql://u@127.0.0.1:1/m"})
	for first, want := range map[string]string{
		"a=-- UPDATE t SET n = 1":              "argument 1 (a) holds no statement",
		"a=SET ROLE tenant":                    "argument 1 (a) only changes settings",
		"m=-- MariaDB dump 10\nUSE other;DO 1": "argument 1 (m) has a USE",
		"a=SET CONSTRAINTS ALL DEFERRED":       "",
		"m=SET @id = 1":                        "",
	} {
		b, err := open(t, f, first, "a=SELECT 1", "m=SELECT 1")
		must(t, err)
		b.Close()
		if got := strings.Join(b.Warnings, "\n"); !strings.HasPrefix(got, want) || (got == "") != (want == "") {
			t.Errorf("%q: got %q, want %q", first, got, want)
		}
	}
}

func TestRunWithoutAClusterAborts(t *testing.T) {
	b, err := open(t, clientFile(t, nil), "a=SELECT 1")
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	if r := b.Run(t.Context(), "none.toml", time.Second); r.Outcome != Aborted || r.ID != "" || r.Err == nil {
		t.Errorf("got %+v", r)
	}
}

func TestOnlyACertainAbortIsCalledAborted(t *testing.T) {
	for _, c := range []struct {
		id   string
		err  error
		want Outcome
	}{
		{"tx", nil, Committed},
		{"", io.EOF, Aborted},
		{"tx", client.ErrAborted, Aborted},
		{"tx", client.ErrUnknown, Unknown},
		{"tx", errors.Join(client.ErrAborted, client.ErrUnknown), Unknown},
		{"tx", io.EOF, Unknown},
	} {
		if got := classify(c.id, c.err); got.Outcome != c.want || !errors.Is(got.Err, c.err) {
			t.Errorf("%q, %v: got %+v, want %s", c.id, c.err, got, c.want)
		}
	}
}

func TestResultAsJSON(t *testing.T) {
	const want = `{"id":"tx","outcome":"unknown","reason":"EOF"}`
	if got, err := json.Marshal(classify("tx", io.EOF)); err != nil || string(got) != want {
		t.Errorf("got %s and %v, want %s", got, err, want)
	}
}
