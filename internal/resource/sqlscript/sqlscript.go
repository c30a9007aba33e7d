// Package sqlscript reads SQL as far as a branch needs it read. The Check functions find the
// statements that cannot run inside somebody else's transaction. The Parse functions split a whole
// script or a dump into statements, for `pcnode exec`.
//
// It catches mistakes, and is no defence against the script's author. It assumes each server's
// default for backslashes in strings.
package sqlscript

import (
	"fmt"
	"slices"
	"strings"
)

// An Error is a statement that a script must not have.
type Error struct {
	Line      int
	Statement string // such as "COMMIT" or "START TRANSACTION"
	why       reason
}

// A reason is what is wrong with a statement.
type reason uint8

const (
	controlsTransaction reason = iota
	commitsImplicitly
	definesSchemaInDump
	runsAlone
	unpreparable
	waitsForInput
	notSQL
	copyDataMissing
	copyLineShared
	dumpCutShort
	notUTF8
	unsafeEncoding
	doubtfulEncoding
	uncountable
)

var explanations = [...]string{
	controlsTransaction: "remove %s: the SQL runs inside a transaction that is begun and ended for it",
	commitsImplicitly:   "%s commits implicitly in MySQL and MariaDB, so it cannot be part of a transaction; run it by itself",
	definesSchemaInDump: "%s commits implicitly in MySQL and MariaDB, so it cannot be part of a transaction; " +
		"dump the data alone, with --no-create-info --skip-triggers",
	runsAlone:       "%s cannot run inside a transaction; run it by itself",
	unpreparable:    "%s cannot be part of a transaction that is prepared",
	waitsForInput:   "%s would wait for input that never comes; use INSERT",
	notSQL:          "remove %s: it is a command of psql, and not SQL",
	copyDataMissing: `the data of %s must follow it, and end with a line that holds only \.`,
	copyLineShared:  "%s must be the last statement on its line, because its data begins on the next",
	dumpCutShort:    "the dump seems to be cut short; if you have shortened it yourself, end it with the line %q",
	notUTF8:         "this line is not %s, and may be in a legacy code page; save the file as UTF-8",
	unsafeEncoding:  "a dump in %s cannot be split into statements safely; dump the data as UTF-8",
	doubtfulEncoding: "the dump says that it is in %s, but it reads as UTF-8; " +
		"if the file has been converted, put UTF8 on this line, and otherwise dump it again with --encoding=UTF8",
	uncountable: "the server does not report how many rows are written inside %s, so --expect-rows cannot check them",
}

func (e *Error) Error() string {
	return fmt.Sprintf("line %d: "+explanations[e.why], e.Line, e.Statement)
}

// words are the first tokens of a statement.
type words []string

func (w words) starts(with ...string) bool {
	return len(w) >= len(with) && slices.Equal(w[:len(with)], with)
}

// startsWithAny returns the first of the phrases that w starts with, or "".
func (w words) startsWithAny(phrases ...string) string {
	for _, phrase := range phrases {
		if w.starts(strings.Fields(phrase)...) {
			return phrase
		}
	}
	return ""
}

// isPlain reports whether the script is one SELECT, UPDATE, INSERT or DELETE, which needs
// no scan. Nearly all that an application runs is of that kind.
func isPlain(script string) bool {
	verb, _, _ := strings.Cut(strings.TrimSpace(script), " ")
	is := func(word string) bool { return strings.EqualFold(verb, word) }
	return (is("SELECT") || is("UPDATE") || is("INSERT") || is("DELETE")) && !strings.Contains(script, ";")
}

// lineAt returns the number of the line that holds the given byte of the text.
func lineAt(text string, offset int) int { return 1 + strings.Count(text[:offset], "\n") }
