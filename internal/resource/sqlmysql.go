package resource

import (
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
)

// A mysqlSQL has a pool for each way to count rows, which a connection chooses when it is made.
// Counting matches is not the default, because it also changes what ROW_COUNT() tells a script.
type mysqlSQL struct {
	name             string
	changes, matches *sql.DB
}

func openMySQLSQL(name, url string) (SQL, error) {
	changes, err := mysqlurl.Open(url)
	if err != nil {
		return nil, err
	}
	matches, err := mysqlurl.OpenCountingMatches(url)
	if err != nil {
		changes.Close()
		return nil, err
	}
	return mysqlSQL{name, changes, matches}, nil
}

func (mysqlSQL) Parse(text string) (sqlscript.Script, error) { return sqlscript.ParseMySQL(text) }

func (m mysqlSQL) Begin(ctx context.Context, tx rm.Tx, countMatches bool) (Session, error) {
	conns := m.changes
	if countMatches {
		conns = m.matches
	}
	db := mysql.FromDB(m.name, conns)
	conn, err := db.Conn(ctx, tx)
	if err != nil {
		return nil, err
	}
	work, err := tx.Enlist(ctx, db)
	if err != nil {
		return nil, err
	}
	return &mysqlSession{branch: work.(settingsSaver), name: m.name, conn: conn}, nil
}

func (m mysqlSQL) Close() {
	closeSoon(func() {
		m.changes.Close()
		m.matches.Close()
	})
}

type mysqlSession struct {
	branch   settingsSaver
	name     string
	conn     *mysql.DBConn
	onlyRows bool // the last script did nothing but read and change rows
}

// SaveSettings restores nothing after a script that has only read and changed rows, so that the
// next one can still ask for its ROW_COUNT() and FOUND_ROWS().
func (m *mysqlSession) SaveSettings(ctx context.Context) (func(context.Context) error, error) {
	restore, err := m.branch.SaveSettings(ctx)
	return func(ctx context.Context) error {
		if m.onlyRows {
			return nil
		}
		return restore(ctx)
	}, err
}

// SettingsOutlive is false, since no proxy that shares a server's connection is supported.
func (*mysqlSession) SettingsOutlive(sqlscript.Script) bool { return false }

func (*mysqlSession) EndWork(context.Context) error { return nil }

func (*mysqlSession) Leftovers() []string { return nil }

// Run sends one statement at a time, so that a script may be larger than a packet,
// and so that the server refuses any text in which it sees more statements than Parse did.
func (m *mysqlSession) Run(ctx context.Context, script sqlscript.Script, done func(Count) error) error {
	m.onlyRows = !script.Dump
	if script.Dump {
		// By default the server keeps only a statement's first 64 warnings.
		if _, err := m.conn.ExecContext(ctx, fmt.Sprint("SET SESSION max_error_count = ", maxWarnings)); err != nil {
			return err
		}
	}
	for _, s := range script.Statements {
		rows, err := m.count(ctx, s)
		if err == nil && script.Dump && sqlscript.ChangesRows(s.Verb) {
			err = m.checkWarnings(ctx)
		}
		if err != nil {
			return locateMySQL(err, s)
		}
		count := Count{Line: s.Line, Command: s.Verb}
		if sqlscript.ChangesRows(s.Verb) || s.Verb == "SELECT" || s.Verb == "LOAD" {
			count.Rows = &rows
		} else {
			m.onlyRows = false
		}
		if err := done(count); err != nil {
			return err
		}
	}
	return nil
}

func (m *mysqlSession) count(ctx context.Context, s sqlscript.Statement) (n int64, err error) {
	if !s.ReturnsRows {
		result, err := m.conn.ExecContext(ctx, s.SQL)
		if err != nil {
			return 0, err
		}
		return result.RowsAffected()
	}
	rows, err := m.conn.QueryContext(ctx, s.SQL)
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return 0, err
	}
	for rows.Next() {
		n++
	}
	if err := rows.Err(); err != nil || len(columns) > 0 {
		return n, err
	}
	// The statement had no RETURNING clause after all. In MySQL that word can be a column's name.
	err = m.conn.QueryRowContext(ctx, "SELECT ROW_COUNT() LIMIT 1").Scan(&n)
	return n, err
}

// maxWarnings is the most that a server can keep of one statement's warnings.
const maxWarnings = 65535

// alteredValue are the codes of the warnings that a value was not stored as it was given: a NULL
// that is not allowed, and a value that is out of range, too long, or not of the column's type.
var alteredValue = []int{1048, 1263, 1264, 1265, 1292, 1366, 1406}

// checkWarnings fails if the last statement has altered a value to make it fit. A dump turns
// strict mode off, and the server then only warns of that.
func (m *mysqlSession) checkWarnings(ctx context.Context) error {
	rows, err := m.conn.QueryContext(ctx, fmt.Sprint("SHOW WARNINGS LIMIT ", maxWarnings))
	if err != nil {
		return err
	}
	defer rows.Close()
	for seen := 1; rows.Next(); seen++ {
		var code int
		var message string
		if err := rows.Scan(new(any), &code, &message); err != nil {
			return err
		}
		if slices.Contains(alteredValue, code) {
			return fmt.Errorf("resource %s: a value of the dump does not fit its column: warning %d: %s", m.name, code, message)
		}
		if seen == maxWarnings {
			return fmt.Errorf("resource %s: the statement has too many warnings to tell whether every value fits its column; "+
				"dump the data again with --net-buffer-length=16384", m.name)
		}
	}
	return rows.Err()
}

// syntaxLine finds the line, within its statement, at the end of a syntax error.
var syntaxLine = regexp.MustCompile(`' at line (\d+)$`)

func locateMySQL(err error, s sqlscript.Statement) *StatementError {
	e := Explain(err)
	e.Line = s.Line
	if at := syntaxLine.FindStringSubmatch(err.Error()); at != nil {
		line, _ := strconv.Atoi(at[1])
		e.Line = min(s.Line+line-1, s.LineAt(len(s.SQL)))
	}
	if e.Code != "" {
		e.suspect(s.LookalikeMySQL())
	}
	return e
}
