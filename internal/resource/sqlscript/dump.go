package sqlscript

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// A dumpFormat is what is known of the output of one server's dump tools.
type dumpFormat struct {
	opening  *regexp.Regexp // a line near the start that only a dump has
	title    *regexp.Regexp // the first comment, which promises the last
	trailer  string         // how the last comment starts
	encoding *regexp.Regexp // the statement that names the encoding of what follows
	// binary says that binary values are written as their bytes, whatever the encoding.
	binary bool
}

var (
	postgresDump = dumpFormat{
		opening:  regexp.MustCompile(`(?m)^(-- PostgreSQL database dump\r?$|\\restrict \w)`),
		title:    regexp.MustCompile(`(?m)^-- PostgreSQL database dump\r?$`),
		trailer:  "-- PostgreSQL database dump complete",
		encoding: regexp.MustCompile(`(?m)^SET client_encoding = '(\w+)';`),
	}
	mysqlDump = dumpFormat{
		opening:  regexp.MustCompile(`(?m)^(-- (MariaDB|MySQL) dump \d|/\*M?!999999\\- enable the sandbox|/\*!40101 SET @OLD_CHARACTER_SET_CLIENT=)`),
		title:    regexp.MustCompile(`(?m)^-- (MariaDB|MySQL) dump \d`),
		trailer:  "-- Dump completed",
		encoding: regexp.MustCompile(`(?m)^/\*!\d+ SET NAMES (\w+)`),
		binary:   true,
	}
)

// preambleSize holds a dump's opening comments and settings.
const preambleSize = 4 << 10

func preamble(text string) string { return text[:min(len(text), preambleSize)] }

func (f dumpFormat) wrote(text string) bool { return f.opening.MatchString(preamble(text)) }

// unsafeEncodings have characters whose second byte can be a backslash.
var unsafeEncodings = []string{"SJIS", "SHIFT_JIS_2004", "CP932", "BIG5", "GBK", "GB18030", "UHC", "JOHAB"}

// check returns an *Error if the script's text would not load as its author meant. adapted says
// that the server could not have taken it as it is. A text that needs none of that is also a
// plain script, which nothing requires to end like a dump.
func (f dumpFormat) check(text string, script Script, adapted bool) error {
	invalid := firstInvalid(text)
	if script.Dump && (adapted || invalid >= 0) && f.title.MatchString(preamble(text)) && !strings.Contains(text, "\n"+f.trailer) {
		return &Error{Line: lineAt(text, len(strings.TrimRight(text, "\n"))), Statement: f.trailer, why: dumpCutShort}
	}
	encoding, line := "UTF8", 0
	if at := f.encoding.FindStringSubmatchIndex(preamble(text)); script.Dump && at != nil {
		encoding, line = strings.ToUpper(text[at[2]:at[3]]), lineAt(text, at[0])
	}
	legacy := !strings.HasPrefix(encoding, "UTF8")
	switch {
	case invalid >= 0 && slices.Contains(unsafeEncodings, encoding):
		return &Error{Line: line, Statement: encoding, why: unsafeEncoding}
	case invalid >= 0 && (!script.Dump || (!legacy && !f.binary)):
		return &Error{Line: lineAt(text, invalid), Statement: "UTF-8", why: notUTF8}
	case invalid < 0 && legacy && !f.binary && encoding != "SQL_ASCII" && utf8.RuneCountInString(text) < len(text):
		// SQL_ASCII and MySQL's latin1 often hold UTF-8 on purpose, and load back as the same bytes.
		return &Error{Line: line, Statement: encoding, why: doubtfulEncoding}
	default:
		return nil
	}
}

// firstInvalid returns the offset of the first byte that is not UTF-8, or -1.
func firstInvalid(text string) int {
	for at, r := range text {
		if r == utf8.RuneError && !strings.HasPrefix(text[at:], string(utf8.RuneError)) {
			return at
		}
	}
	return -1
}
