// Package script runs SQL scripts on several databases in one atomic transaction.
// It is the work behind `pcnode exec`.
//
// Read turns arguments into scripts, Open checks them and returns a Batch, and
// Batch.Run runs the transaction and returns its Result. Only Run connects to
// anything, so a mistake in the last script is found before the first one runs.
package script

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

const maxFileSize = 256 << 20

// A Script is one or more SQL statements for one resource.
type Script struct {
	Resource config.Resource
	SQL      string
	Source   string // the file or the argument that it came from, for errors
}

// An ArgumentError says that the arguments are missing or malformed, as opposed
// to naming a resource or a file that cannot be used.
type ArgumentError struct{ message string }

func (e *ArgumentError) Error() string { return e.message }

func argumentErrorf(format string, args ...any) error {
	return &ArgumentError{fmt.Sprintf(format, args...)}
}

// Read returns a script for each argument. An argument is NAME=SQL or NAME=@FILE,
// where NAME is one of the resources in f.
func Read(f *config.File, args []string) ([]Script, error) {
	if len(args) == 0 {
		return nil, argumentErrorf("give at least one NAME=SQL or NAME=@FILE; %s", knownResources(f))
	}
	var scripts []Script
	for i, arg := range args {
		s, err := readArgument(f, i+1, arg)
		if err != nil {
			return nil, err
		}
		scripts = append(scripts, s)
	}
	return scripts, nil
}

func readArgument(f *config.File, number int, arg string) (Script, error) {
	name, value, found := strings.Cut(arg, "=")
	if !found || config.CheckName(name) != nil {
		return Script{}, argumentErrorf("argument %d is not NAME=SQL or NAME=@FILE; put the SQL in quotes", number)
	}
	r, known := f.Resource(name)
	if !known {
		return Script{}, fmt.Errorf("unknown resource %q; %s", name, knownResources(f))
	}
	// An argument that the shell made with $(cat FILE) may begin with the file's byte-order mark.
	s := Script{Resource: r, SQL: strings.TrimPrefix(value, "\ufeff"), Source: fmt.Sprintf("argument %d (%s)", number, name)}
	if path, fromFile := strings.CutPrefix(value, "@"); fromFile && path != "" {
		text, err := textutil.ReadData(path, maxFileSize)
		if err != nil {
			return Script{}, err
		}
		s = Script{Resource: r, SQL: text, Source: path}
	} else if !utf8.ValidString(s.SQL) {
		return Script{}, argumentErrorf("%s is not UTF-8, and may be in a legacy code page; use a UTF-8 locale, or a file saved as UTF-8", s.Source)
	}
	// An unset shell variable leaves "NAME=" or "NAME=@". To accept that would
	// commit one side of a transfer without the other.
	if strings.TrimSpace(s.SQL) == "" || value == "@" {
		return Script{}, argumentErrorf("%s holds no SQL", s.Source)
	}
	return s, nil
}

func knownResources(f *config.File) string {
	if len(f.Resources) == 0 {
		return f.Path + " has nothing under [resources]"
	}
	var names []string
	for _, r := range f.Resources {
		names = append(names, r.Name)
	}
	return fmt.Sprintf("the resources in %s are %s", f.Path, strings.Join(names, ", "))
}
