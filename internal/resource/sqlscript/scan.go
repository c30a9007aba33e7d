package sqlscript

import (
	"regexp"
	"strings"
)

// quoted stands for any string or quoted identifier.
const quoted = "'"

var (
	dollarTag = regexp.MustCompile(`^\$([A-Za-z_[:^ascii:]][\w[:^ascii:]]*)?\$`)
	// Two strings with a line end between them are one string, of the first's kind.
	continuation = regexp.MustCompile(`^([ \t\f\v]|--[^\n\r]*)*[\n\r]([ \t\f\v\n\r]|--[^\n\r]*[\n\r])*'`)
)

// next returns PostgreSQL's first token of s, and its size. The text is a word in upper case,
// quoted, or any other byte. Space and comments have none.
func next(s string) (text string, size int) {
	switch c := s[0]; {
	case strings.IndexByte(" \t\n\r\f\v", c) >= 0:
		return "", 1
	case strings.HasPrefix(s, "--"):
		if end := strings.IndexAny(s, "\n\r"); end >= 0 {
			return "", end
		}
		return "", len(s)
	case strings.HasPrefix(s, "/*"):
		if size = commentSize(s); size > 0 {
			return "", size
		}
		// An unclosed comment hides the rest of the script. It counts as a token, so that it
		// is sent and the server refuses it.
		return quoted, len(s)
	case c == '\'' || c == '"':
		// A doubled quote reads as two strings, which hide the same text.
		return quoted, delimitedSize(s, s[:1])
	case strings.HasPrefix(s, "e'"), strings.HasPrefix(s, "E'"):
		return quoted, escapeStringSize(s)
	case c == '$' && dollarTag.MatchString(s):
		return quoted, delimitedSize(s, dollarTag.FindString(s))
	case isLetter(c):
		for size < len(s) && isWordPart(s[size]) {
			size++
		}
		return strings.ToUpper(s[:size]), size
	default:
		return s[:1], 1
	}
}

func isLetter(c byte) bool {
	return ('a' <= c && c <= 'z') || ('A' <= c && c <= 'Z') || c == '_' || c >= 0x80
}

func isWordPart(c byte) bool { return isLetter(c) || c == '$' || ('0' <= c && c <= '9') }

func delimitedSize(s, delimiter string) int {
	_, rest, _ := strings.Cut(s[len(delimiter):], delimiter)
	return len(s) - len(rest)
}

// commentSize returns 0 for a comment that is never closed.
func commentSize(s string) int {
	for i, depth := 0, 0; i+1 < len(s); i++ {
		switch s[i : i+2] {
		case "/*":
			i++
			depth++
		case "*/":
			i++
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
	return 0
}

func escapeStringSize(s string) int {
	for i := len("E'"); i < len(s); i++ {
		switch {
		case s[i] == '\\', strings.HasPrefix(s[i:], "''"):
			i++
		case s[i] == '\'':
			gap := len(continuation.FindString(s[i+1:]))
			if gap == 0 {
				return i + 1
			}
			i += gap
		}
	}
	return len(s)
}
