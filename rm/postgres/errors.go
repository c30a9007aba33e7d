package postgres

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
)

// SQLSTATE codes.
const (
	featureNotSupported   = "0A000"
	invalidParameterValue = "22023"
	invalidText           = "22P02"
	inFailedTransaction   = "25P02"
	unknownStatement      = "26000"
	serializationFailure  = "40001"
	deadlockDetected      = "40P01"
	insufficientPrivilege = "42501"
	undefinedFunction     = "42883"
	undefinedObject       = "42704"
	notInRequiredState    = "55000"
)

var (
	errEscaped  = errors.New("the application ended the database's transaction with its own COMMIT or ROLLBACK; whatever that committed stays committed")
	errNoConn   = errors.New("the connection was lost, and no other could be had")
	errNoAnswer = errors.New("the server gave no result for it")
	errStandby  = setup.Fault{What: "the server is a standby", Fix: "connect to the primary"}
)

// sqlState returns the server's error code, or "" if the error is not the
// server's. The method is the one that PostgreSQL drivers have in common.
func sqlState(err error) string {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	return ""
}

// disconnected reports whether err is the loss of the connection, as opposed to
// the refusal of a statement.
func disconnected(err error) bool {
	if errors.Is(err, errWaitCancelled) || errors.Is(err, errUnconfirmed) {
		return false
	}
	code := sqlState(err)
	return err != nil && (code == "" || strings.HasPrefix(code, "08") || strings.HasPrefix(code, "57P"))
}

// markConflict marks the errors after which the same transaction may well succeed.
func markConflict(err error) error {
	switch sqlState(err) {
	case deadlockDetected:
		return sqlconn.Mark(err, sqlconn.ErrDeadlock)
	case serializationFailure:
		return sqlconn.Mark(err, sqlconn.ErrSerialization)
	default:
		return err
	}
}

// withHint adds the server's advice, which pgx leaves out of the error's text.
func withHint(err error) error {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Hint != "" {
		return fmt.Errorf("%w; hint: %s", err, pgErr.Hint)
	}
	return err
}
