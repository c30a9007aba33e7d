package sqlscript

import (
	"slices"
	"strings"
)

// CheckMySQL returns an *Error for the first statement that begins or ends a
// transaction, commits implicitly, or cannot be prepared. Inside an XA transaction
// the server refuses those that this cannot see, such as a procedure's.
func CheckMySQL(script string) error {
	if isPlain(script) {
		return nil
	}
	for s := range mysqlStatements(script) {
		if name, why := mysqlRefused(s.tokens); name != "" {
			return &Error{Line: s.Line, Statement: name, why: why}
		}
	}
	return nil
}

// RollsBackToSavepoint reports whether a MySQL script is a single ROLLBACK TO statement.
func RollsBackToSavepoint(sql string) bool {
	n := 0
	for s := range mysqlStatements(sql) {
		n++
		if !s.tokens.rollsBackTo() {
			return false
		}
	}
	return n == 1
}

var (
	// committing are the verbs whose every statement commits implicitly.
	committing = strings.Fields("ALTER BACKUP CACHE CHANGE CHECK CREATE DROP FLUSH GRANT INSTALL LOCK OPTIMIZE " +
		"RENAME REPAIR RESET REVOKE SHUTDOWN START STOP TRUNCATE UNINSTALL UNLOCK")
	committingPairs = []string{"ANALYZE TABLE", "ANALYZE TABLES", "ANALYZE LOCAL", "ANALYZE NO_WRITE_TO_BINLOG", "LOAD INDEX", "SET PASSWORD", "SET DEFAULT"}
)

// mysqlRefused returns the statement's name if a script must not have it. Otherwise the name
// is empty, and the reason means nothing.
func mysqlRefused(w words) (name string, why reason) {
	w = w.withoutSetStatement()
	pair := strings.Join(w[:min(2, len(w))], " ")
	switch {
	case w.rollsBackTo(), pair == "DROP PREPARE", pair == "XA RECOVER":
		return "", controlsTransaction
	case pair == "BEGIN", pair == "BEGIN WORK", w[0] == "COMMIT", w[0] == "ROLLBACK", w[0] == "XA":
		return w[0], controlsTransaction
	case pair == "START TRANSACTION":
		return pair, controlsTransaction
	case w.setsAutocommit():
		return "SET autocommit", controlsTransaction
	case pair == "CREATE TEMPORARY", pair == "DROP TEMPORARY", w.starts("CREATE", "OR", "REPLACE", "TEMPORARY"):
		return w[0] + " TEMPORARY TABLE", unpreparable
	case slices.Contains(committing, w[0]):
		return w[0], commitsImplicitly
	case slices.Contains(committingPairs, pair):
		return pair, commitsImplicitly
	default:
		return "", controlsTransaction
	}
}

// withoutSetStatement returns the statement that follows MariaDB's SET STATEMENT ... FOR, or else w.
func (w words) withoutSetStatement() words {
	if at := slices.Index(w, "FOR"); w.starts("SET", "STATEMENT") && at > 0 && at < len(w)-1 {
		return w[at+1:]
	}
	return w
}

func (w words) rollsBackTo() bool {
	return w.starts("ROLLBACK", "TO") || w.starts("ROLLBACK", "WORK", "TO")
}

func (w words) setsAutocommit() bool {
	for i := 1; w[0] == "SET" && i < len(w)-1; i++ {
		if w[i] == "AUTOCOMMIT" && (w[i+1] == "=" || w[i+1] == ":") {
			return true
		}
	}
	return false
}
