package postgres

import (
	"sync/atomic"

	"github.com/paxoscommit/paxoscommit/wire"
)

// walTrialQuery calls each function that tells a position in the log. A service that keeps the
// log in storage of its own, such as Amazon Aurora, refuses some of them. Such a database is said
// to hide its log. It has no timelines or positions here, and counts as one server that
// sometimes restarts.
const walTrialQuery = "SELECT " + switchPointExpr + ", pg_catalog.pg_last_wal_replay_lsn(), CASE WHEN NOT pg_catalog.pg_is_in_recovery() THEN " +
	"pg_catalog.concat(" + walFileExpr + ", pg_catalog.pg_current_wal_insert_lsn(), pg_catalog.pg_current_wal_flush_lsn()) END"

// noPositionExpr stands for a log file's name and a position in a database that hides them.
const noPositionExpr = "'0', '0/0'"

// A walAccess remembers the result of walTrialQuery in the database that was tried last. The
// trial has to come before any branch uses those functions, since a refusal would fail the branch.
type walAccess struct{ last atomic.Pointer[walTrial] }

type walTrial struct {
	database wire.StoreID
	hidden   bool
}

// hidden reports whether a database hides its log, and whether that is known.
func (a *walAccess) hidden(database wire.StoreID) (hidden, known bool) {
	if trial := a.last.Load(); trial != nil && trial.database == database {
		return trial.hidden, true
	}
	return false, false
}

// learn takes the result of walTrialQuery. A missing privilege is an error, because it would
// make nodes and applications with different roles disagree about the timeline.
func (a *walAccess) learn(database wire.StoreID, result error) (hidden bool, err error) {
	code := sqlState(result)
	hidden = code == featureNotSupported || code == notInRequiredState
	if result != nil && !hidden {
		return false, withAccessAdvice(result)
	}
	a.last.Store(&walTrial{database, hidden})
	return hidden, nil
}
