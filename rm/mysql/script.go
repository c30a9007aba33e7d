package mysql

import (
	"context"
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

// script is what the SDK runs. The SDK also knows whether a statement has failed;
// here MariaDB is asked, and knows of the last statement and of those that it had
// to roll back. A caller that has gone back to a savepoint is trusted.
func (p *profile) script(xid wire.XID, timeout time.Duration) (begin, prepare []string) {
	begin = p.beginSQL(xid, timeout)
	if !p.mariaDB() {
		return begin, []string{takeMarker(xid), p.endSQL(xid), p.prepareSQL(xid), assertDetached, p.restoreSQL(xid)}
	}
	const refuse = "SIGNAL SQLSTATE '40000' SET MESSAGE_TEXT = 'an earlier statement failed, so the branch is not prepared: close the connection'"
	failures, undos := counter("HANDLER_ROLLBACK"), counter("COM_ROLLBACK_TO_SAVEPOINT")
	return append(begin, "SET @pc_failures = "+failures+", @pc_undos = "+undos), []string{
		takeMarker(xid) + ", @pc_clean = @@error_count = 0",
		"SET @pc_clean = @pc_clean AND @pc_failures = " + failures + " OR @pc_undos <> " + undos,
		// A caller that ignores these errors too prepares nothing, and keeps the timeouts.
		either("@pc_clean", p.endSQL(xid), refuse),
		p.prepareSQL(xid),
		assertDetached,
		either("@@in_transaction", refuse, p.restoreSQL(xid)),
	}
}

func counter(name string) string {
	return "(SELECT variable_value + 0 FROM information_schema.session_status WHERE variable_name = '" + name + "')"
}

// either returns a statement that runs one of two. Unlike IF ... END IF, it has no
// semicolon for the mysql client to split it at.
func either(condition, then, otherwise string) string {
	quote := strings.NewReplacer("'", "''").Replace
	return "EXECUTE IMMEDIATE IF(" + condition + ", '" + quote(then) + "', '" + quote(otherwise) + "')"
}
