package sqlscript

import "strings"

// headSize is enough words to tell any statement's kind: CREATE OR REPLACE FUNCTION.
const headSize = 4

// CheckPostgres returns an *Error for the first top-level statement of PostgreSQL's that
// begins or ends a transaction, or that waits for the client's input.
func CheckPostgres(script string) error {
	if isPlain(script) {
		return nil
	}
	for at := 0; at < len(script); {
		s := scanPostgres(script, at)
		if name, why := s.refused(); name != "" {
			return &Error{Line: lineAt(script, s.start), Statement: name, why: why}
		}
		at = s.end
	}
	return nil
}

// A postgresStatement is what matters of a statement's tokens.
type postgresStatement struct {
	start int   // the offset of its first token
	end   int   // the offset after its semicolon
	head  words // empty if only space and comments were left

	last        string
	parens      int
	inBody      bool // it is inside BEGIN ATOMIC
	fromStdin   bool
	nestedWrite bool // it has a WITH query or a COPY source that writes
	opensQuery  bool // the last token is a parenthesis that such a query may follow
}

// scanPostgres returns the first statement at or after the offset. A command of psql ends with
// its line, and what is left unterminated runs to the end of the script.
func scanPostgres(script string, at int) (s postgresStatement) {
	for at < len(script) {
		token, size := next(script[at:])
		if len(s.head) == 0 {
			s.start = at
		}
		at += size
		switch {
		case token == "", token == ";" && len(s.head) == 0:
		case token == ";" && !s.inBody && (s.parens <= 0 || !s.creates("RULE")):
			s.end = at
			return s
		case token == `\` && len(s.head) == 0:
			command, _, _ := strings.Cut(script[s.start:], "\n")
			s.head = strings.Fields(command)[:1]
			s.end = s.start + len(command)
			return s
		default:
			s.add(token)
		}
	}
	s.end = len(script)
	return s
}

func (s *postgresStatement) add(token string) {
	if len(s.head) < headSize {
		s.head = append(s.head, token)
	}
	switch token {
	case "(":
		s.parens++
	case ")":
		s.parens--
	case "STDIN":
		s.fromStdin = s.fromStdin || (s.last == "FROM" && s.parens == 0)
	case "ATOMIC":
		if s.last == "BEGIN" && s.parens == 0 && (s.creates("FUNCTION") || s.creates("PROCEDURE")) {
			s.inBody = true
			token = ";" // A statement or the body's END comes next, as after a semicolon.
		}
	case "END":
		// Each statement of a body ends in a semicolon, so an END after anything else is a CASE's.
		s.inBody = s.inBody && s.last != ";"
	case "INSERT", "UPDATE", "DELETE", "MERGE":
		followsNestedWith := s.parens > 0 && s.last == ")"
		s.nestedWrite = s.nestedWrite || s.opensQuery || followsNestedWith || s.starts("EXPLAIN")
	case "EXECUTE":
		s.nestedWrite = s.nestedWrite || s.starts("EXPLAIN")
	}
	s.opensQuery = token == "(" && (s.last == "AS" || s.last == "MATERIALIZED" || s.last == "COPY")
	s.last = token
}

func (s *postgresStatement) starts(with ...string) bool { return s.head.starts(with...) }

func (s *postgresStatement) creates(kind string) bool {
	return s.starts("CREATE", kind) || s.starts("CREATE", "OR", "REPLACE", kind)
}

func (s *postgresStatement) copiesIn() bool { return s.starts("COPY") && s.fromStdin }

// refused returns the statement's name if a branch must not run it. Otherwise the name is
// empty, and the reason means nothing.
func (s *postgresStatement) refused() (name string, why reason) {
	switch {
	case len(s.head) == 0, s.starts("ROLLBACK", "TO"), s.starts("ROLLBACK", "WORK", "TO"), s.starts("ROLLBACK", "TRANSACTION", "TO"):
		return "", controlsTransaction
	case s.starts("PREPARE", "TRANSACTION", "AS"), s.starts("PREPARE", "TRANSACTION", "("):
		return "", controlsTransaction // a prepared statement that is named "transaction"
	case s.starts("BEGIN"), s.starts("COMMIT"), s.starts("END"), s.starts("ROLLBACK"), s.starts("ABORT"):
		return s.head[0], controlsTransaction
	case s.starts("START", "TRANSACTION"), s.starts("PREPARE", "TRANSACTION"):
		return s.head[0] + " TRANSACTION", controlsTransaction
	case s.copiesIn():
		return "COPY FROM STDIN", waitsForInput
	case s.head[0][0] == '\\':
		return s.head[0], notSQL
	default:
		return "", controlsTransaction
	}
}
