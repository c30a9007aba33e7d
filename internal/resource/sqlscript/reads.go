package sqlscript

import (
	"slices"
	"strings"
)

var (
	// readingVerbs begin the statements that change no data, unless they hold a writing word.
	readingVerbs = strings.Fields("SELECT WITH VALUES TABLE SHOW EXPLAIN DESCRIBE DESC SET RESET SAVEPOINT RELEASE ROLLBACK DECLARE FETCH MOVE CLOSE")
	writingWords = strings.Fields("INSERT UPDATE DELETE REPLACE INTO")
)

// OnlyReadsPostgres reports whether each statement of a script is of a kind that changes no data.
// SELECT FOR UPDATE counts as a write. It cannot see what a function does.
func OnlyReadsPostgres(script string) bool { return onlyReads(script, next) }

// OnlyReadsMySQL is OnlyReadsPostgres for MySQL.
func OnlyReadsMySQL(script string) bool { return onlyReads(script, nextMySQLBySemicolon) }

func onlyReads(script string, scan func(string) (text string, size int)) bool {
	last := ";"
	suspect := false // the last token was a writing word
	for script != "" {
		token, size := scan(script)
		script = script[size:]
		if token == "" || token == commentDelimiter || (token == "(" && last == ";") {
			continue
		}
		// MySQL has functions named INSERT and REPLACE, and can SELECT INTO a variable.
		harmless := (token == "(" && (last == "INSERT" || last == "REPLACE")) || (last == "INTO" && token[0] == '@')
		if suspect && !harmless {
			return false
		}
		if last == ";" && token != ";" && !slices.Contains(readingVerbs, token) {
			return false
		}
		suspect = last != "." && slices.Contains(writingWords, token)
		last = token
	}
	return !suspect
}

// MayRollBack reports whether the SQL may hold a ROLLBACK statement, in either dialect.
func MayRollBack(sql string) bool {
	return !IsOneQuery(sql) && strings.Contains(strings.ToUpper(sql), "ROLLBACK")
}
