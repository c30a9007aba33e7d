package sqlscript

import (
	"slices"
	"strings"
)

var writingVerbs = []string{"UPDATE", "INSERT", "DELETE", "MERGE", "REPLACE"}

// startsWith reports whether the SQL's first word is one of the verbs. It skips the line
// comments that code generators put first, and does not look past any other comment.
func startsWith(sql string, verbs ...string) bool {
	sql = strings.TrimSpace(sql)
	for strings.HasPrefix(sql, "-- ") {
		end := strings.IndexAny(sql, "\n\r")
		if end < 0 {
			return false
		}
		sql = strings.TrimSpace(sql[end:])
	}
	for _, verb := range verbs {
		if n := len(verb); len(sql) > n && !isWordPart(sql[n]) && strings.EqualFold(sql[:n], verb) {
			return true
		}
	}
	return false
}

// Writes reports whether the SQL begins with a statement whose purpose is to change rows.
// Other SQL can write too, so false proves nothing.
func Writes(sql string) bool { return startsWith(sql, writingVerbs...) }

// ChangesRows reports whether a verb, in upper case, begins such a statement.
func ChangesRows(verb string) bool { return slices.Contains(writingVerbs, verb) }

// IsOneQuery reports whether the SQL is certainly a single statement that reads or changes
// rows. PostgreSQL takes a snapshot for each of those, and can prepare it.
func IsOneQuery(sql string) bool {
	single := !strings.Contains(strings.TrimRight(sql, "; \t\r\n"), ";")
	return single && (Writes(sql) || startsWith(sql, "SELECT", "WITH"))
}

// MentionsNotifications reports whether the SQL holds the word NOTIFY or LISTEN anywhere,
// also inside another, as in pg_notify.
func MentionsNotifications(sql string) bool {
	const size = len("notify")
	for i := 0; i+size <= len(sql); i++ {
		if first := sql[i] | ' '; first != 'n' && first != 'l' {
			continue
		}
		if word := sql[i : i+size]; strings.EqualFold(word, "notify") || strings.EqualFold(word, "listen") {
			return true
		}
	}
	return false
}
