package resource

import (
	"context"
	"errors"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
)

// SQL is a database that runs scripts inside transactions.
type SQL interface {
	// Parse splits a script, without connecting. It refuses one that would leave the transaction.
	Parse(text string) (sqlscript.Script, error)
	// Begin begins tx's branch. With countMatches, an UPDATE's count includes the rows that it has
	// found and left as they were, as it always does in PostgreSQL.
	Begin(ctx context.Context, tx rm.Tx, countMatches bool) (Session, error)
	// Close releases the connections.
	Close()
}

// A Session runs scripts in one branch. Its errors name the resource.
type Session interface {
	// Run passes each statement that has succeeded to done, and stops at done's first error.
	// A statement's own failure is a *StatementError.
	Run(ctx context.Context, script sqlscript.Script, done func(Count) error) error
	// SaveSettings returns a function that undoes later changes to the session's settings.
	SaveSettings(ctx context.Context) (restore func(context.Context) error, err error)
	// SettingsOutlive reports whether the script's settings may reach other clients, by way of a
	// pooler. They must then be restored even after the last script, and EndWork called first.
	SettingsOutlive(script sqlscript.Script) bool
	// EndWork runs what the scripts have deferred to the end of the transaction.
	EndWork(ctx context.Context) error
	// Leftovers names what the scripts have changed that a rollback would not undo, beyond
	// what the branch itself reports.
	Leftovers() []string
}

// A Count is what the server says of a statement that has succeeded.
type Count struct {
	Line    int    `json:"line"`
	Command string `json:"command"`
	Rows    *int64 `json:"rows,omitempty"` // nil for a command that has no count
}

// A StatementError is a statement's failure, with what the server adds to its message.
type StatementError struct {
	Line    int    `json:"line,omitempty"`
	Code    string `json:"sqlstate,omitempty"`
	Detail  string `json:"detail,omitempty"`
	Hint    string `json:"hint,omitempty"`
	Context string `json:"context,omitempty"`
	Err     error  `json:"-"`
}

func (e *StatementError) Error() string { return e.Err.Error() }

func (e *StatementError) Unwrap() error { return e.Err }

// Explain returns err with what a server has said of it, if anything, and with no line.
func Explain(err error) *StatementError {
	e := &StatementError{Err: err}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		e.Code, e.Detail, e.Hint, e.Context = refusal.Code, refusal.Detail, refusal.Hint, refusal.Where
	} else if refusal, ok := errors.AsType[*mysql.MySQLError](err); ok {
		e.Code = strings.Trim(string(refusal.SQLState[:]), "\x00")
	}
	return e
}

// suspect puts a likely cause, if there is one, before the server's hint.
func (e *StatementError) suspect(cause string) {
	if cause != "" {
		e.Hint = strings.TrimSpace(cause + ". " + e.Hint)
	}
}

// A settingsSaver is the branch of either kind of database.
type settingsSaver interface {
	SaveSettings(ctx context.Context) (restore func(context.Context) error, err error)
}
