package mysql

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// ackTimeout is how long a node waits for a replica. The server's own limit may be years.
const ackTimeout = 2 * time.Second

// A barrier is a write that waits for a semi-synchronous replica. The binary log is sent
// in order, so the replica then has all that was logged before it.
//
// It adds a row to identityTable and deletes it in one transaction, which is logged in every
// binlog_format and changes nothing. Only KILL ends its wait, and KILL is not always safe (see
// endWait). So it runs under a lock, and a stalled replica cannot make one resource fill the
// server with waiting connections.
type barrier struct {
	lock    string // as SQL
	timeout time.Duration
	// waiter is the id of the connection, if it was given up while it had the lock.
	waiter uint64
}

func newBarrierLock() string { return "'pc-barrier-" + rand.Text() + "'" }

func (b *barrier) pass(ctx context.Context, s session) error {
	err := s.awaitReplica(ctx, b.timeout, func(ctx context.Context) error { return b.write(ctx, s) })
	if number(err) == tableDenied {
		return settingError{setup.Fault{
			What: "the user cannot make the write that shows what the semi-synchronous replicas have (" + err.Error() + ")",
			Fix:  "GRANT INSERT, DELETE ON " + identityTable + " to it, in this database",
		}}
	}
	return err
}

func noAnswer(timeout time.Duration) error {
	return unacknowledged(fmt.Sprint("a write has waited for the replica for ", timeout))
}

func (b *barrier) write(ctx context.Context, s session) error {
	before, err := s.ackCounts(ctx)
	if err != nil {
		return err
	}
	if err := before.ready(); err != nil {
		return err
	}
	lock := fmt.Sprintf("SELECT IF(GET_LOCK(%s, %.0f), CONNECTION_ID(), 0)", b.lock, b.timeout.Seconds())
	if err := s.conn.QueryRowContext(ctx, lock).Scan(&b.waiter); err != nil {
		return err
	}
	if b.waiter == 0 {
		return noAnswer(b.timeout)
	}
	// The id sorts after any UUID, so not even a dirty read takes it for the database identity.
	id := "'z" + rand.Text() + "'"
	err = s.exec(ctx, "START TRANSACTION", "INSERT INTO "+identityTable+" (id) VALUES ("+id+")", "DELETE FROM "+identityTable+" WHERE id = "+id,
		"COMMIT AND NO CHAIN NO RELEASE", "DO RELEASE_LOCK("+b.lock+")")
	if !disconnected(err) {
		b.waiter = 0
	}
	if err != nil {
		return err
	}
	return s.confirm(ctx, before)
}

// endWait ends the connection that was given up, since the server does not notice that
// its client has gone. With AFTER_SYNC it is left: there one connection waits for a whole
// group of commits, and killing it would let other people's through unacknowledged.
func (b *barrier) endWait(ctx context.Context, s session) error {
	settings, err := s.semiSyncSettings(ctx)
	if err != nil || settings["rpl_semi_sync_master_wait_point"] != "AFTER_COMMIT" {
		return err
	}
	// The lock shows that this is the same server, and that the id is still that connection's.
	holder, err := s.lockHolder(ctx, b.lock)
	if err != nil || holder != b.waiter {
		return err
	}
	return s.exec(ctx, fmt.Sprint("KILL CONNECTION ", holder))
}

// awaitReplica limits a statement that waits for a replica, so that a stalled one, or
// a superseded primary, cannot hold all of a node's connections.
func (s session) awaitReplica(ctx context.Context, timeout time.Duration, statement func(context.Context) error) error {
	if !s.semiSync {
		return statement(ctx)
	}
	soon, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := statement(soon)
	if lost(err) && soon.Err() != nil && ctx.Err() == nil {
		return noAnswer(timeout)
	}
	return err
}
