package sqlscript

import (
	"fmt"
	"unicode"
	"unicode/utf8"
)

// lookalikes are the characters that word processors and web pages put in place of SQL's own.
var lookalikes = map[rune]string{
	'\u00a0': "a no-break space", '\u202f': "a narrow no-break space", '\u200b': "a zero-width space",
	'\ufeff': "a byte-order mark", '\u00ad': "a soft hyphen",
	'\u2018': "a curly quote", '\u2019': "a curly quote", '\u201c': "a curly quote", '\u201d': "a curly quote",
	'\u2013': "a dash", '\u2014': "a dash", '\u2212': "a minus sign", '\u037e': "a Greek question mark",
}

// LookalikePostgres describes the statement's first character, outside strings and comments, that
// is invisible or passes for one of SQL's. It returns "" if there is none. The server takes such a
// character for a letter, so it is a mistake only if the statement fails.
func (s Statement) LookalikePostgres() string { return s.lookalike(next) }

// LookalikeMySQL is LookalikePostgres for MySQL.
func (s Statement) LookalikeMySQL() string { return s.lookalike(nextMySQLBySemicolon) }

func (s Statement) lookalike(scan func(string) (text string, size int)) string {
	for at, size := s.lead, 0; at < len(s.SQL); at += size {
		var token string
		if token, size = scan(s.SQL[at:]); token == "" || token == quoted {
			continue
		}
		for i, r := range s.SQL[at : at+size] {
			if name := lookalikeName(r); name != "" {
				return fmt.Sprintf("line %d has %s (%U) outside a string; type the plain character there, or remove it", s.LineAt(at+i), name, r)
			}
		}
	}
	return ""
}

func lookalikeName(r rune) string {
	const firstFullWidth, lastFullWidth = '\uff01', '\uff5e'
	switch {
	case lookalikes[r] != "":
		return lookalikes[r]
	case r != utf8.RuneError && !unicode.IsPrint(r):
		return "an invisible character"
	case firstFullWidth <= r && r <= lastFullWidth:
		return "a full-width character"
	default:
		return ""
	}
}
