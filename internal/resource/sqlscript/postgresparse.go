package sqlscript

import (
	"regexp"
	"strings"
)

var (
	// aloneStatements are refused by the server in a transaction, and unpreparableStatements by PREPARE.
	aloneStatements = []string{"VACUUM", "ALTER SYSTEM", "DISCARD ALL", "CREATE DATABASE", "DROP DATABASE",
		"CREATE TABLESPACE", "DROP TABLESPACE", "CREATE INDEX CONCURRENTLY", "CREATE UNIQUE INDEX CONCURRENTLY",
		"DROP INDEX CONCURRENTLY", "REINDEX INDEX CONCURRENTLY", "REINDEX TABLE CONCURRENTLY", "REINDEX SCHEMA",
		"REINDEX DATABASE", "REINDEX SYSTEM"}
	unpreparableStatements = []string{"LISTEN", "NOTIFY", "CREATE TEMP", "CREATE TEMPORARY",
		"CREATE LOCAL", "CREATE GLOBAL", "CREATE OR REPLACE TEMP", "CREATE OR REPLACE TEMPORARY"}

	// dumpOnlyPostgres are the statements of a dump that are left out. BEGIN and COMMIT surround
	// its large objects. The two timeouts must stay those of the branch, and the second is
	// unknown to servers that are older than pg_dump may be.
	dumpOnlyPostgres = []string{"BEGIN", "COMMIT", "SET IDLE_IN_TRANSACTION_SESSION_TIMEOUT", "SET TRANSACTION_TIMEOUT"}

	setvalCall = regexp.MustCompile(`^SELECT pg_catalog\.setval\(('(?:[^']|'')+'), -?\d+, (?:true|false)\);$`)
	timeoutOff = regexp.MustCompile(`^SET (statement_timeout|lock_timeout) = 0;$`)
	// These only turn psql's own commands off and on. Anything more on their line would be lost with them.
	restrictCommand = regexp.MustCompile(`^\\(un)?restrict +\w+\s*$`)
	restOfLine      = regexp.MustCompile(`^[ \t\r]*(--[^\n]*)?(\n|$)`)
	endOfCopyIn     = regexp.MustCompile(`(?m)^\\\.\r?$`)
)

// ParsePostgres splits a script as psql does, with the data of each COPY FROM STDIN. It returns an
// *Error for the first statement that cannot be part of a prepared transaction.
func ParsePostgres(text string) (Script, error) {
	p := postgresParser{text: text, line: 1}
	p.Dump = postgresDump.wrote(text)
	for p.at < len(text) {
		if err := p.parseStatement(); err != nil {
			return Script{}, err
		}
	}
	return p.Script, postgresDump.check(text, p.Script, p.adapted)
}

type postgresParser struct {
	Script
	text     string
	at, line int  // the first byte that has not been read, and its line
	adapted  bool // the server could not have taken the text as it is
}

// advance moves to the offset, and returns the text that it has passed.
func (p *postgresParser) advance(offset int) string {
	passed := p.text[p.at:offset]
	p.at = offset
	p.line += strings.Count(passed, "\n")
	return passed
}

func (p *postgresParser) parseStatement() error {
	scanned := scanPostgres(p.text, p.at)
	s := Statement{lead: scanned.start - p.at}
	s.Line = p.line + strings.Count(p.text[p.at:scanned.start], "\n")
	s.SQL = p.advance(scanned.end)
	if len(scanned.head) == 0 {
		return nil
	}
	s.Verb = scanned.head[0]
	s.hidesWrites = s.Verb == "DO" || s.Verb == "CALL" || (scanned.nestedWrite && !scanned.creates("FUNCTION") && !scanned.creates("PROCEDURE"))
	name, why := scanned.refusedInScript()
	switch {
	case why == notSQL && restrictCommand.MatchString(s.SQL[s.lead:]):
		p.adapted = true
		return nil
	case p.Dump && scanned.head.startsWithAny(dumpOnlyPostgres...) != "" && !scanned.starts("COMMIT", "PREPARED"):
		p.adapted = p.adapted || name != ""
		return nil
	case scanned.copiesIn():
		if err := p.readCopyData(&s); err != nil {
			return err
		}
	case name != "":
		return &Error{Line: s.Line, Statement: name, why: why}
	case p.Dump && s.Verb == "SELECT":
		if call := setvalCall.FindStringSubmatch(s.SQL[s.lead:]); call != nil {
			s.Sequence = call[1]
		}
	case p.Dump && s.Verb == "SET":
		if set := timeoutOff.FindStringSubmatch(s.SQL[s.lead:]); set != nil {
			s.Timeout = set[1]
		}
	}
	p.Statements = append(p.Statements, s)
	return nil
}

// refusedInScript adds to refused what the server would refuse later. An application is left to
// meet the server's own error for those, which it may handle.
func (s *postgresStatement) refusedInScript() (name string, why reason) {
	if name = s.head.startsWithAny(aloneStatements...); name != "" {
		return name, runsAlone
	}
	if s.starts("ALTER", "TABLE") && s.last == "CONCURRENTLY" {
		return "DETACH PARTITION CONCURRENTLY", runsAlone
	}
	if name = s.head.startsWithAny(unpreparableStatements...); name != "" {
		return name, unpreparable
	}
	return s.refused()
}

func (p *postgresParser) readCopyData(s *Statement) error {
	rest := restOfLine.FindStringIndex(p.text[p.at:])
	if rest == nil {
		return &Error{Line: s.Line, Statement: "COPY FROM STDIN", why: copyLineShared}
	}
	p.advance(p.at + rest[1])
	end := endOfCopyIn.FindStringIndex(p.text[p.at:])
	if end == nil {
		return &Error{Line: s.Line, Statement: "COPY FROM STDIN", why: copyDataMissing}
	}
	s.CopiesIn, p.adapted = true, true
	s.Data = p.advance(p.at + end[0])
	p.advance(p.at + end[1] - end[0])
	return nil
}
