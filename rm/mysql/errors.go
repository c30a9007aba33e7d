package mysql

import (
	"errors"

	"github.com/go-sql-driver/mysql"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// The server's error numbers.
const (
	recordChanged       = 1020 // with innodb_snapshot_isolation
	serverShutdown      = 1053
	noSuchThread        = 1094
	killDenied          = 1095
	tableDenied         = 1142
	noSuchTable         = 1146
	noSavepoints        = 1178
	incompleteRollback  = 1196 // a warning
	lockWaitTimeout     = 1205
	lockDeadlock        = 1213
	privilegeNeeded     = 1227
	globalVariable      = 1229
	readOnlyVariable    = 1238
	xaUnknownID         = 1397 // XAER_NOTA
	xaWrongState        = 1399 // XAER_RMFAIL
	xaRolledBack        = 1402 // XA_RBROLLBACK
	xaDeadlock          = 1614 // XA_RBDEADLOCK
	readOnlyTransaction = 1792
	connectionKilled    = 1927
	idleTooLong         = 4031
)

var errReadOnly = setup.Fault{What: "the server is read-only, as a replica is", Fix: "connect to the primary"}

// number returns the server's error number, or 0 if the error is not the server's.
func number(err error) uint16 {
	if refusal, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return refusal.Number
	}
	return 0
}

// disconnected reports whether a statement's error may be the loss of the
// connection, as opposed to the server's refusal.
func disconnected(err error) bool {
	n := number(err)
	return err != nil && (n == 0 || n == serverShutdown || n == connectionKilled || n == idleTooLong)
}
