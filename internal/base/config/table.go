package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

type position struct {
	path string
	line int
}

func (p position) wrap(err error) error {
	return &textutil.FileError{Path: p.path, Line: p.line, Err: err}
}

// A document is a parsed file. It keeps the first fault that a reader finds, so
// that reading needs one check, at the end.
type document struct {
	path      string
	lines     map[string]int    // by dotted key, such as ".nodes.0.name"
	variables map[string]string // the environment variable that set a key
	rereading bool              // the credentials are open already
	err       error
}

// A table is one TOML table of a document.
type table struct {
	doc    *document
	key    string
	values map[string]any
}

func parse(path, text string) (table, error) {
	values := map[string]any{}
	if err := toml.Unmarshal([]byte(text), &values); err != nil {
		return table{}, syntaxError(path, text, err)
	}
	return table{doc: &document{path: path, lines: keyLines(text), variables: map[string]string{}}, values: values}, nil
}

func syntaxError(path, text string, err error) error {
	at := position{path: path}
	if decodeErr, ok := errors.AsType[*toml.DecodeError](err); ok {
		var column int
		at.line, column = decodeErr.Position()
		// For a character outside ASCII the library's message names only the first byte,
		// which would not help anybody to find it.
		if r := runeAt(text, at.line, column); r >= utf8.RuneSelf {
			return at.wrap(fmt.Errorf("not valid TOML: retype %#U as a plain space, quote or letter", r))
		}
	}
	// The message is cut at its first quotation mark, since it may quote a secret from the file.
	message, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "toml: "), `"`)
	return at.wrap(fmt.Errorf(`not valid TOML (%s); a setting is written key = "value"`, strings.TrimRight(message, ": ")))
}

// runeAt counts lines and bytes from 1, and returns 0 where there is no character.
func runeAt(text string, line, column int) rune {
	lines := strings.Split(text, "\n")
	if line < 1 || line > len(lines) || column < 1 || column > len(lines[line-1]) {
		return 0
	}
	r, _ := utf8.DecodeRuneInString(lines[line-1][column-1:])
	return r
}

// keyLines finds the line of each key and table header of valid TOML.
func keyLines(text string) map[string]int {
	lines := map[string]int{}
	counts := map[string]int{} // how many tables of each [[array]] have been seen
	var p unstable.Parser
	p.Reset([]byte(text))
	current := "" // the dotted key of the table being read
	line, offset := 1, 0
	for p.NextExpression() {
		e, key := p.Expression(), ""
		if e.Kind == unstable.KeyValue {
			key = current
		}
		for parts := e.Key(); parts.Next(); {
			next := int(parts.Node().Raw.Offset)
			line += strings.Count(text[offset:next], "\n")
			offset = next
			key += "." + string(parts.Node().Data)
			lines[key] = cmp.Or(lines[key], line)
		}
		switch e.Kind {
		case unstable.ArrayTable:
			current = key + "." + strconv.Itoa(counts[key])
			lines[current] = line
			counts[key]++
		case unstable.Table:
			current = key
		default:
		}
	}
	return lines
}

// at returns where a key is or, failing that, the nearest table around it.
func (t table) at(key string) position {
	if variable, ok := t.doc.variables[t.key+"."+key]; ok {
		return position{path: variable}
	}
	for key = t.key + "." + key; key != ""; key = key[:strings.LastIndex(key, ".")] {
		if line, ok := t.doc.lines[key]; ok {
			return position{t.doc.path, line}
		}
	}
	return position{path: t.doc.path}
}

// failf records a fault at a key's position, unless the document has one already.
func (t table) failf(key, format string, args ...any) {
	if t.doc.err == nil {
		t.doc.err = t.at(key).wrap(fmt.Errorf(format, args...))
	}
}

// keys returns the keys in the file's order.
func (t table) keys() []string {
	return slices.SortedFunc(maps.Keys(t.values), func(a, b string) int {
		return cmp.Or(cmp.Compare(t.at(a).line, t.at(b).line), cmp.Compare(a, b))
	})
}

func (t table) has(key string) bool { return t.values[key] != nil }

func (t table) require(keys ...string) {
	for _, key := range keys {
		if !t.has(key) {
			t.failf(key, "the key %s is missing", key)
		}
	}
}

// text returns a string that check accepts, or else "".
func (t table) text(key string, check func(string) error) string {
	if !t.has(key) {
		return ""
	}
	s, ok := t.values[key].(string)
	if !ok {
		t.failf(key, "%s must be a string, in quotes", key)
	} else if err := check(s); err != nil {
		t.failf(key, "%s: %w", key, err)
		return ""
	}
	return s
}

func (t table) flag(key string) bool {
	b, ok := t.values[key].(bool)
	if !ok && t.has(key) {
		t.failf(key, "%s must be true or false, without quotes", key)
	}
	return b
}

func (t table) table(key string) table {
	values, ok := t.values[key].(map[string]any)
	if !ok && t.has(key) {
		t.failf(key, "%s must be a table, under the heading [%[1]s]", key)
	}
	return table{t.doc, t.key + "." + key, values}
}

func (t table) tables(key string) []table {
	items, ok := t.values[key].([]any)
	var tables []table
	for i, item := range items {
		values, isTable := item.(map[string]any)
		ok = ok && isTable
		tables = append(tables, table{t.doc, fmt.Sprintf("%s.%s.%d", t.key, key, i), values})
	}
	if !ok && t.has(key) {
		t.failf(key, "%s must be tables, each under the heading [[%[1]s]]", key)
	}
	return tables
}
