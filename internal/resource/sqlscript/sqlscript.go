// Package sqlscript finds the statements of a script that cannot run inside
// somebody else's transaction. It catches mistakes, and is no defence against the
// script's author. It assumes each server's default for backslashes in strings.
package sqlscript

import (
	"fmt"
	"slices"
	"strings"
)

// headSize is enough words to tell any statement's kind: CREATE OR REPLACE FUNCTION.
const headSize = 4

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
	unpreparable
	waitsForInput
	notSQL
)

func (e *Error) Error() string {
	return fmt.Sprintf("line %d: "+[...]string{
		controlsTransaction: "remove %s: the SQL runs inside a transaction that is begun and ended for it",
		commitsImplicitly:   "%s commits implicitly in MySQL and MariaDB, so it cannot be part of a transaction; run it by itself",
		unpreparable:        "%s cannot be part of a transaction that is prepared",
		waitsForInput:       "%s would wait for input that never comes; use INSERT",
		notSQL:              "remove %s: it is a command of psql, and not SQL",
	}[e.why], e.Line, e.Statement)
}

// words are the first tokens of a statement.
type words []string

func (w words) starts(with ...string) bool {
	return len(w) >= len(with) && slices.Equal(w[:len(with)], with)
}

// CheckPostgres returns an *Error for the first top-level statement of PostgreSQL's that
// begins or ends a transaction, or that waits for the client's input.
func CheckPostgres(script string) error {
	if isPlain(script) {
		return nil
	}
	var s statement
	bodies := 0 // open BEGIN ATOMIC bodies
	for offset, token := range tokens(script + "\n;") {
		switch {
		case token == ";":
			if name, why := s.refused(); name != "" && bodies == 0 {
				return &Error{Line: 1 + strings.Count(script[:s.offset], "\n"), Statement: name, why: why}
			}
			s = statement{}
		case token == "END" && bodies > 0 && len(s.head) == 0:
			// Each statement of a body ends in a semicolon, so this END is not a CASE's.
			bodies--
		case token == "ATOMIC" && s.last == "BEGIN" && s.parens == 0 && s.createsRoutine():
			bodies++
			s = statement{}
		default:
			s.add(offset, token)
		}
	}
	return nil
}

// isPlain reports whether the script is one SELECT, UPDATE, INSERT or DELETE, which needs
// no scan. Nearly all that an application runs is of that kind.
func isPlain(script string) bool {
	verb, _, _ := strings.Cut(strings.TrimSpace(script), " ")
	is := func(word string) bool { return strings.EqualFold(verb, word) }
	return (is("SELECT") || is("UPDATE") || is("INSERT") || is("DELETE")) && !strings.Contains(script, ";")
}

// A statement is what matters of the tokens since the last semicolon.
type statement struct {
	offset    int
	head      words
	last      string
	parens    int
	fromStdin bool
}

func (s *statement) add(offset int, token string) {
	if len(s.head) == 0 {
		s.offset = offset
	}
	if len(s.head) < headSize {
		s.head = append(s.head, token)
	}
	switch token {
	case "(":
		s.parens++
	case ")":
		s.parens--
	case "STDIN":
		if s.last == "FROM" && s.parens == 0 {
			s.fromStdin = true
		}
	}
	s.last = token
}

func (s *statement) starts(with ...string) bool { return s.head.starts(with...) }

func (s *statement) createsRoutine() bool {
	return s.starts("CREATE", "FUNCTION") || s.starts("CREATE", "OR", "REPLACE", "FUNCTION") ||
		s.starts("CREATE", "PROCEDURE") || s.starts("CREATE", "OR", "REPLACE", "PROCEDURE")
}

// refused returns the statement's name if a script must not have it. Otherwise the name is
// empty, and the reason means nothing.
func (s *statement) refused() (name string, why reason) {
	switch {
	case s.starts("ROLLBACK", "TO"), s.starts("ROLLBACK", "WORK", "TO"), s.starts("ROLLBACK", "TRANSACTION", "TO"):
		return "", controlsTransaction
	case s.starts("PREPARE", "TRANSACTION", "AS"), s.starts("PREPARE", "TRANSACTION", "("):
		return "", controlsTransaction // a prepared statement that is named "transaction"
	case s.starts("BEGIN"), s.starts("COMMIT"), s.starts("END"), s.starts("ROLLBACK"), s.starts("ABORT"):
		return s.head[0], controlsTransaction
	case s.starts("START", "TRANSACTION"), s.starts("PREPARE", "TRANSACTION"):
		return s.head[0] + " TRANSACTION", controlsTransaction
	case s.starts("COPY") && s.fromStdin:
		return "COPY FROM STDIN", waitsForInput
	case s.starts(`\`) && len(s.head) > 1:
		return `\` + strings.ToLower(s.head[1]), notSQL
	default:
		return "", controlsTransaction
	}
}
