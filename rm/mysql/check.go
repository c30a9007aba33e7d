package mysql

import (
	"context"
	"errors"
	"fmt"
	"regexp"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

const durabilityQuery = "SELECT @@innodb_flush_log_at_trx_commit IN (1, 3), NOT @@log_bin OR @@sync_binlog = 1"

// Check returns an error that names each wrong setting and its fix, or that says
// why the server could not be asked.
func (r *resource) Check(ctx context.Context) error {
	var wrong []error
	err := r.with(ctx, func(s session) error {
		var logSynced, binlogSynced bool
		if err := s.conn.QueryRowContext(ctx, durabilityQuery).Scan(&logSynced, &binlogSynced); err != nil {
			return err
		}
		tables, first, err := s.tablesWithoutRollback(ctx)
		if err != nil {
			return err
		}
		wrong = nil // this function may be repeated
		if !logSynced {
			wrong = append(wrong, setup.Fault{What: "innodb_flush_log_at_trx_commit is not 1, so a crash can undo a vote or a commit", Fix: "set it to 1"})
		}
		// MySQL recovers XA from its binary log, and MariaDB does not.
		if !binlogSynced && !s.mariaDB() {
			wrong = append(wrong, setup.Fault{What: "sync_binlog is not 1, so a power failure can undo a vote or a commit", Fix: "set it to 1"})
		}
		if tables > 0 {
			wrong = append(wrong, setup.Fault{
				What: fmt.Sprintf("a write to the table %s cannot be rolled back, and the database has %d such", first, tables),
				Fix:  "run ALTER TABLE ... ENGINE=InnoDB on each that transactions write to",
			})
		}
		return nil
	})
	if err == nil {
		// List shows a missing privilege. A replica that is away is no wrong setting, and
		// must not keep an application that keeps this resource from starting.
		if _, err = r.List(ctx); errors.Is(err, errUnacknowledged) {
			err = nil
		}
	}
	return errors.Join(append(wrong, err)...)
}

// mayKill matches a line of SHOW GRANTS that lets its user end other users' connections.
var mayKill = regexp.MustCompile(`^GRANT ([A-Z_ ]+, ?)*(ALL PRIVILEGES|SUPER|CONNECTION[ _]ADMIN)(, ?[A-Z_ ]+)* ON \*\.\* `)

// Account returns the user of this URL. Any user can finish a branch, but may first have
// to end the connection that prepared it.
func (r *resource) Account(ctx context.Context) (account setup.Account, err error) {
	err = r.with(ctx, func(s session) error {
		if err := s.conn.QueryRowContext(ctx, "SELECT LEFT(USER(), CHAR_LENGTH(USER()) - LOCATE('@', REVERSE(USER())))").Scan(&account.User); err != nil {
			return err
		}
		// Unlike information_schema, this covers the active roles.
		grants, err := s.conn.QueryContext(ctx, "SHOW GRANTS")
		if err != nil {
			return err
		}
		defer grants.Close()
		account.Limit = setup.Fault{What: "cannot end a connection that hangs on to one of the branches", Fix: killAdvice}
		for grants.Next() {
			var grant string
			if err := grants.Scan(&grant); err != nil {
				return err
			}
			if mayKill.MatchString(grant) {
				account.Limit = setup.Fault{}
			}
		}
		return grants.Err()
	})
	return account, err
}
