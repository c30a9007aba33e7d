package mysql

import (
	"context"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// writeTrial takes the table-level locks that a write takes, and touches no row. So the server
// refuses it, or makes it wait, whenever it would do that to a write. The comment is for
// MariaDB and the hint for MySQL, and each limits the wait to a second.
const writeTrial = "/*M! SET STATEMENT lock_wait_timeout = 1 FOR */ SELECT /*+ SET_VAR(lock_wait_timeout = 1) */ 1 FROM " +
	identityTable + " WHERE FALSE FOR UPDATE"

var (
	errWritesWait = setup.Fault{
		What: "writes wait for a lock on the whole server, as under FLUSH TABLES WITH READ LOCK or a backup",
		Fix:  "wait for the backup to end, or end the session that holds the lock",
	}
	errReadOnlyDefault = setup.Fault{
		What: "its transactions are read-only by default",
		Fix:  "turn off tx_read_only, which newer servers call transaction_read_only",
	}
)

// Probe returns an error if the server would not let a branch write now.
func (r *resource) Probe(ctx context.Context) error {
	return r.with(ctx, func(s session) error {
		err := s.exec(ctx, writeTrial)
		switch number(err) {
		case lockWaitTimeout:
			return settingError{errWritesWait}
		case readOnlyTransaction:
			return settingError{errReadOnlyDefault}
		case tableDenied:
			// MySQL wants more than SELECT for the trial, and the nodes need no more than that.
			return nil
		default:
			return err
		}
	})
}
