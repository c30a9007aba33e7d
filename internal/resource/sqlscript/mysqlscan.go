package sqlscript

import (
	"iter"
	"regexp"
	"strings"
)

// maxTokens bounds what is kept of a statement. Only SET needs more than a few.
const maxTokens = 256

var (
	delimiterCommand = regexp.MustCompile(`^(?i:delimiter)[ \t]+(\S+)[^\n]*`)
	// The server runs the text of such a comment as SQL, unless the comment asks for a
	// version that no server has.
	executableComment = regexp.MustCompile(`^/\*M?!\d*`)
)

type mysqlStatement struct {
	Statement
	tokens words // the first maxTokens, and never none

	last      string
	parens    int
	write     string // the UPDATE or DELETE that follows a WITH clause, if any
	into      bool
	returning bool
}

func (s *mysqlStatement) add(token string) {
	if len(s.tokens) < maxTokens {
		s.tokens = append(s.tokens, token)
	}
	switch {
	case token == "(":
		s.parens++
	case token == ")":
		s.parens--
	case s.parens > 0 || s.last == ".":
	case token == "INTO":
		s.into = true
	case token == "RETURNING":
		s.returning = true
	case s.last == ")" && s.write == "" && (token == "UPDATE" || token == "DELETE"):
		s.write = token
	}
	s.last = token
}

// mysqlStatements leaves out the statements that are empty or only comments.
func mysqlStatements(script string) iter.Seq[mysqlStatement] {
	return func(yield func(mysqlStatement) bool) {
		var s mysqlStatement
		delimiter := ";"
		start, line := 0, 1
		for at, size := 0, 0; ; at += size {
			rest := script[at:]
			if rest == "" || strings.HasPrefix(rest, delimiter) {
				s.SQL = script[start:at]
				if len(s.tokens) > 0 && !yield(s) {
					return
				}
				if rest == "" {
					return
				}
				s = mysqlStatement{}
				size = len(delimiter)
				continue
			}
			var text string
			text, size = nextMySQL(rest, delimiter)
			switch {
			case text == "":
			case text == "DELIMITER" && s.Line == 0 && delimiterCommand.MatchString(rest):
				command := delimiterCommand.FindStringSubmatch(rest)
				delimiter = command[1]
				size = len(command[0])
			default:
				if s.Line == 0 {
					s.Line = line
					start = at
				}
				if text != commentDelimiter {
					s.add(text)
				}
			}
			line += strings.Count(rest[:size], "\n")
		}
	}
}

// commentDelimiter stands for either end of an executable comment.
const commentDelimiter = "/*!"

// nextMySQL is next for MySQL. A word ends at a delimiter, as in END$$.
func nextMySQL(s, delimiter string) (text string, size int) {
	switch c := s[0]; {
	case c <= ' ':
		return "", 1
	case c == '#', strings.HasPrefix(s, "--") && (len(s) == 2 || s[2] <= ' '):
		line, _, _ := strings.Cut(s, "\n")
		return "", len(line)
	case strings.HasPrefix(s, "/*"):
		if opening := executableComment.FindString(s); opening != "" && !strings.HasSuffix(opening, "!999999") {
			return commentDelimiter, len(opening)
		}
		if _, rest, closed := strings.Cut(s[2:], "*/"); closed {
			return "", len(s) - len(rest)
		}
		// An unclosed comment hides the rest of the script. It counts as a token, so that it
		// is sent and the server refuses it.
		return quoted, len(s)
	case strings.HasPrefix(s, "*/") && !strings.HasPrefix(s, "*/*"):
		return commentDelimiter, 2
	case c == '`':
		return quoted, delimitedSize(s, "`")
	case c == '\'' || c == '"':
		for size = 1; size < len(s) && s[size] != c; size++ {
			if s[size] == '\\' {
				size++
			}
		}
		return quoted, min(size+1, len(s))
	case isLetter(c), c == '@' && !strings.HasPrefix(s, "@@"):
		for size = 1; size < len(s) && isWordPart(s[size]) && !strings.HasPrefix(s[size:], delimiter); {
			size++
		}
		return strings.ToUpper(s[:size]), size
	case c == '@':
		return "@@", 2
	default:
		return s[:1], 1
	}
}

func nextMySQLBySemicolon(s string) (text string, size int) { return nextMySQL(s, ";") }
