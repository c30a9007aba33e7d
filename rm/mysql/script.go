package mysql

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// Statements returns what an HTTP caller runs before and after its own work. They
// leave the connection fit for a pool.
func (r *resource) Statements(ctx context.Context, xid wire.XID, timeout time.Duration) (begin, prepare []string, disconnect bool, err error) {
	deadline := time.Now().Add(timeout)
	err = r.with(ctx, func(s session) error {
		begin, prepare = s.script(xid, time.Until(deadline))
		return nil
	})
	return begin, prepare, false, err
}

// Evict ends the connection that has begun the branch and not let go of it.
func (r *resource) Evict(ctx context.Context, xid wire.XID) error {
	return r.with(ctx, func(s session) error { return s.evict(ctx, xid, 0) })
}

// script returns the statements that the SDK would run, with checks added. The SDK sees for
// itself whether a statement has failed, but a script has to ask the server. MariaDB knows
// whether the last statement failed, and how many it had to roll back. A caller that has gone
// back to a savepoint is trusted to have dealt with its failures.
//
// It need not wait for a replica, since a node lists the branch before it votes.
func (p *profile) script(xid wire.XID, timeout time.Duration) (begin, prepare []string) {
	begin = p.beginSQL(xid, timeout)
	if !p.mariaDB() {
		if p.semiSync {
			// MySQL has no statement that fails on a condition. Setting sql_mode to an invalid
			// value does fail, and the error quotes the value.
			begin = slices.Insert(begin, 0, "SET SESSION sql_mode = IF(@@sql_log_bin, @@sql_mode, '"+unloggedText+"')")
		}
		return begin, []string{takeMarker(xid), p.endSQL(xid), p.prepareSQL(xid), assertDetached, p.restoreSQL(xid)}
	}
	const refuse = "SIGNAL SQLSTATE '40000' SET MESSAGE_TEXT = 'an earlier statement failed, so the branch is not prepared: close the connection'"
	const unlogged = "SIGNAL SQLSTATE '40000' SET MESSAGE_TEXT = '" + unloggedText + "'"
	failures, undos := counter("HANDLER_ROLLBACK"), counter("COM_ROLLBACK_TO_SAVEPOINT")
	begin = append(begin, "SET @pc_failures = "+failures+", @pc_undos = "+undos+", @pc_database = DATABASE(), @pc_role = CURRENT_ROLE()")
	return begin, []string{
		takeMarker(xid) + ", @pc_clean = @@error_count = 0",
		"SET @pc_clean = @pc_clean AND @pc_failures = " + failures + " OR @pc_undos <> " + undos,
		probeForCaller,
		// A caller that ignores these errors too prepares nothing, and keeps the timeouts.
		"EXECUTE IMMEDIATE CASE WHEN @pc_clean IS NOT TRUE THEN " + literal(refuse) +
			" WHEN @@log_bin AND @@rpl_semi_sync_master_enabled AND NOT (@@sql_log_bin AND NOT @@skip_replication) THEN " + literal(unlogged) +
			" ELSE " + literal(p.endSQL(xid)) + " END",
		p.prepareSQL(xid),
		assertDetached,
		either("@@in_transaction", refuse, p.restoreSQL(xid)),
		restoreRole,
		restoreDatabase,
	}
}

const unloggedText = "sql_log_bin is off or skip_replication is on: the semi-synchronous replicas would lack the branch"

const (
	// probeForCaller leaves 1 in @pc_irreversible if a rollback would not undo all of the
	// work. A node that rolls the branch back later cannot tell. The probe clears sql_mode
	// because the mode ORACLE has another syntax for blocks.
	probeForCaller = "SET STATEMENT sql_mode = '' FOR EXECUTE IMMEDIATE 'BEGIN NOT ATOMIC DECLARE EXIT HANDLER FOR 1178, 1196 SET @pc_irreversible = 1; " +
		"SET @pc_irreversible = 0; " + probeSet + "; " + probeUndo + "; END'"
	// The role comes first, since it may be what gives access to the database.
	restoreRole = "EXECUTE IMMEDIATE IF(BINARY CURRENT_ROLE() <=> @pc_role, 'DO 0', " +
		"IF(@pc_role IS NULL, 'SET ROLE NONE', CONCAT('SET ROLE `', REPLACE(@pc_role, '`', '``'), '`')))"
	restoreDatabase = "EXECUTE IMMEDIATE IF(@pc_database IS NULL OR BINARY DATABASE() <=> @pc_database, 'DO 0', " +
		"CONCAT('USE `', REPLACE(@pc_database, '`', '``'), '`'))"
)

func counter(name string) string {
	return "(SELECT variable_value + 0 FROM information_schema.session_status WHERE variable_name = '" + name + "')"
}

// either returns a statement that runs one of two. Unlike IF ... END IF, it has no
// semicolon for the mysql client to split it at.
func either(condition, then, otherwise string) string {
	return "EXECUTE IMMEDIATE IF(" + condition + ", " + literal(then) + ", " + literal(otherwise) + ")"
}

// literal quotes text that has no backslash.
func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
