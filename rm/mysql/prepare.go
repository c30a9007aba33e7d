package mysql

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Origin returns where the branch's XA PREPARE is in the binary log. It is zero if
// nothing was logged, as for a branch that wrote nothing.
func (b *branch) Origin() wire.Origin { return b.origin }

func (b *branch) Prepare(ctx context.Context) error {
	b.guard.Lock()
	defer b.guard.Unlock()
	earlier, before, err := b.endWork(ctx)
	if err != nil {
		return err
	}
	b.guard.Phase = sqlconn.Preparing
	if err := b.exec(ctx, b.endSQL(b.xid), b.prepareSQL(b.xid), assertDetached, b.restoreSQL(b.xid)); err != nil {
		return err
	}
	if err := b.confirmLogged(ctx, earlier, before); err != nil {
		return err
	}
	b.guard.Phase = sqlconn.Prepared
	return nil
}

// endWork returns an error unless the application's work is whole and can be made durable. Its
// other results are for confirmLogged.
func (b *branch) endWork(ctx context.Context) (earlier string, before ackCounts, err error) {
	if err := b.guard.ReadyToPrepare(ctx); err != nil {
		return "", before, err
	}
	if earlier, err = b.inspect(ctx); err != nil {
		return "", before, err
	}
	if before, err = b.requireReplica(ctx); err != nil {
		b.guard.Retired = true // the pool's next connection may lead to a new primary
	}
	return earlier, before, err
}

// confirmLogged returns nil once the replicas have all that the session has logged since endWork.
func (b *branch) confirmLogged(ctx context.Context, earlier string, before ackCounts) error {
	logged, err := b.locate(ctx, earlier)
	if err == nil && logged && b.semiSync {
		err = b.confirm(ctx, before)
	}
	if err != nil {
		b.guard.Retired = true
	}
	return err
}

// inspect takes the marker again, and notes what the work has done that a rollback would
// not undo, to tables and to the session. On MariaDB that is one round trip. It returns
// the session's last gtid.
func (b *branch) inspect(ctx context.Context) (last string, err error) {
	var state string
	query := "SELECT @@warning_count, GET_LOCK(" + marker(b.xid) + ", 0), " + sessionColumn + ", " + semiSyncColumn + ", " + lastGTIDColumn + " LIMIT 1"
	if err := b.probe(ctx, query, new(any), &state, &b.semiSync, &last); err != nil {
		return "", err
	}
	b.inspected = true
	b.guard.Retired = b.guard.Retired || state != b.state
	return last, b.readMySQLSemiSync(ctx)
}

// requireReplica fails if the server is semi-synchronous and no replica could acknowledge the
// prepare. Otherwise it returns the counts that confirm needs afterwards.
func (b *branch) requireReplica(ctx context.Context) (ackCounts, error) {
	if !b.semiSync {
		return ackCounts{}, nil
	}
	if !b.replicated {
		return ackCounts{}, errUnlogged
	}
	counts, err := b.ackCounts(ctx)
	if err != nil {
		return ackCounts{}, err
	}
	return counts, counts.ready()
}

// locate notes the branch's origin, and reports whether XA PREPARE went into the binary log.
// MySQL always logs it. MariaDB has done so if the session's last gtid is no longer earlier,
// which was its last gtid before the XA PREPARE.
func (b *branch) locate(ctx context.Context, earlier string) (logged bool, err error) {
	if !b.logBin || !b.mariaDB() {
		return b.logBin, nil
	}
	var last string
	if err := b.conn.QueryRowContext(ctx, "SELECT "+lastGTIDColumn+" LIMIT 1").Scan(&last); err != nil || last == earlier {
		return false, err
	}
	// If the session has chosen another GTID domain, the sequence number cannot be compared
	// with the position in a History, so the origin stays zero.
	if g := parseGTIDs(last); len(g) == 1 && b.inOwnSequence(g[0]) {
		b.origin.Position = g[0].sequence
	}
	return true, nil
}
