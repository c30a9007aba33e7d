package mysql

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// A semi-synchronous primary answers OK whether or not a replica has acknowledged:
// after a timeout, after a KILL, and when it has no replica to wait for. It tells the
// session nothing, but it counts each such transaction. So a statement was acknowledged
// if that count is the same before and after it.

const replicaAdvice = "see that a replica runs with rpl_semi_sync_slave_enabled and has caught up; " +
	"if this server is to run without one, turn rpl_semi_sync_master_enabled off; if it is no longer the primary, connect to the new one"

var (
	errUnacknowledged = errors.New("no semi-synchronous replica has acknowledged")
	errUnlogged       = setup.Fault{
		What: "the session has sql_log_bin off or skip_replication on, so its writes would not reach the semi-synchronous replicas",
		Fix:  "remove that setting from the DSN or from init_connect",
	}
)

// unacknowledged is a settingError, since another try on a new connection cannot help.
func unacknowledged(why string) error {
	return settingError{fmt.Errorf("%w: %w", errUnacknowledged, setup.Fault{What: why, Fix: replicaAdvice})}
}

// show returns what SHOW GLOBAL STATUS or SHOW GLOBAL VARIABLES has for a pattern. The
// names are in lower case, and MySQL's source and replica are given as master and slave.
func (s session) show(ctx context.Context, what, pattern string) (map[string]string, error) {
	rows, err := s.conn.QueryContext(ctx, "/*M! SET STATEMENT sql_select_limit = 1000 FOR */ SHOW GLOBAL "+what+" LIKE '"+pattern+"'")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	values := map[string]string{}
	for rows.Next() {
		var name, value string
		if err := rows.Scan(&name, &value); err != nil {
			return nil, err
		}
		values[olderNames.Replace(strings.ToLower(name))] = value
	}
	return values, rows.Err()
}

var olderNames = strings.NewReplacer("_source_", "_master_", "_replica", "_slave")

func (s session) semiSyncSettings(ctx context.Context) (map[string]string, error) {
	return s.show(ctx, "VARIABLES", "rpl_semi_sync_%")
}

// ackCounts is the state of semi-synchronous replication on the whole server.
type ackCounts struct {
	waiting      bool // false once the server has fallen back to asynchronous replication
	replicas     uint64
	acknowledged uint64
	missed       uint64
}

func (s session) ackCounts(ctx context.Context) (ackCounts, error) {
	status, err := s.show(ctx, "STATUS", "Rpl_semi_sync_%")
	if err != nil {
		return ackCounts{}, err
	}
	return parseAckCounts(status), nil
}

// parseAckCounts returns zero counts, which confirm no write, if it cannot read the status.
func parseAckCounts(status map[string]string) ackCounts {
	c := ackCounts{waiting: status["rpl_semi_sync_master_status"] == "ON"}
	for name, count := range map[string]*uint64{"clients": &c.replicas, "yes_tx": &c.acknowledged, "no_tx": &c.missed} {
		n, err := strconv.ParseUint(status["rpl_semi_sync_master_"+name], 10, 64)
		if err != nil {
			return ackCounts{}
		}
		*count = n
	}
	return c
}

// ready fails if a write could not be acknowledged now. Not writing then also keeps a
// superseded primary free of transactions that its successor lacks.
func (c ackCounts) ready() error {
	switch {
	case c.replicas == 0:
		return unacknowledged("semi-synchronous replication is enabled, and no such replica is connected")
	case !c.waiting:
		return unacknowledged("the server has fallen back to asynchronous replication")
	default:
		return nil
	}
}

// confirm returns nil if a replica has acknowledged what the session has logged since
// the counts were read. A wait that failed in another session fails it too.
func (s session) confirm(ctx context.Context, before ackCounts) error {
	after, err := s.ackCounts(ctx)
	if err != nil {
		return err
	}
	switch {
	case !after.waiting:
		return unacknowledged("the server has fallen back to asynchronous replication")
	case after.missed != before.missed:
		return unacknowledged("a wait for the replica was killed, timed out or was skipped")
	case after.acknowledged <= before.acknowledged:
		return unacknowledged("the server sent the write to no replica, as when binlog_ignore_db or binlog_do_db leaves the database out")
	default:
		return nil
	}
}
