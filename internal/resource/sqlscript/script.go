package sqlscript

import (
	"regexp"
	"slices"
	"strings"
)

// A Script is the statements of a text that are to be run.
type Script struct {
	Statements []Statement
	// Dump says that a dump tool wrote the text. The statements with which such a tool frames its
	// own transactions and locks have been left out.
	Dump bool
}

// A Statement is a part of a script, as the server takes it.
type Statement struct {
	Line int // of its first word
	// SQL is its text. For PostgreSQL that includes the comments before it and its semicolon, so
	// that the statements of a script can be joined into the bytes that they came from.
	SQL  string
	Verb string // such as UPDATE, also if a WITH clause or SET STATEMENT comes before that in MySQL

	// CopiesIn says that it is PostgreSQL's COPY FROM STDIN, whose Data begins on the next line.
	CopiesIn bool
	Data     string
	// Sequence is set on a dump's call of setval. It is the sequence's name, as an SQL string.
	Sequence string
	// Timeout is set on a dump's SET that turns one of PostgreSQL's timeouts off. It is the setting's name.
	Timeout string
	// ReturnsRows says that MySQL answers it with rows, and not with their count.
	ReturnsRows bool

	lead        int  // the size of the comments before its first word
	hidesWrites bool // it may hold writes that are not in its count of rows
}

// LineAt returns the line of the script that holds the given byte of s.SQL.
func (s Statement) LineAt(offset int) int {
	offset = min(max(offset, s.lead), len(s.SQL))
	return s.Line + strings.Count(s.SQL[s.lead:offset], "\n")
}

// CheckCountable returns an *Error for the first statement that may hide writes from its count of
// rows. It cannot see those of a function or a trigger.
func (s Script) CheckCountable() error {
	for _, statement := range s.Statements {
		if statement.hidesWrites {
			return &Error{Line: statement.Line, Statement: "this " + statement.Verb + " statement", why: uncountable}
		}
	}
	return nil
}

// Has reports whether any of the script's statements has one of the verbs.
func (s Script) Has(verbs ...string) bool {
	return slices.ContainsFunc(s.Statements, func(s Statement) bool { return slices.Contains(verbs, s.Verb) })
}

// CallsSetConfig reports whether any of the script's statements may call PostgreSQL's set_config.
func (s Script) CallsSetConfig() bool {
	return slices.ContainsFunc(s.Statements, func(s Statement) bool { return strings.Contains(strings.ToLower(s.SQL), "set_config") })
}

// outlastsScript matches a SET of something that belongs to the transaction, or of a user variable.
var outlastsScript = regexp.MustCompile(`^(?i:SET\s+(TRANSACTION\b|CONSTRAINTS\b|@[^@]))`)

// OnlySets reports whether the script does nothing but change settings that end with it.
func (s Script) OnlySets() bool {
	return len(s.Statements) > 0 && !slices.ContainsFunc(s.Statements, func(s Statement) bool {
		return (s.Verb != "SET" && s.Verb != "USE") || outlastsScript.MatchString(s.SQL[s.lead:])
	})
}
