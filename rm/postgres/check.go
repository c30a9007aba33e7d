package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

const oldestMajorVersion = 13

// settingsQuery uses nothing that a server too old would lack.
const settingsQuery = `SELECT
	pg_catalog.current_setting('server_version_num'),
	pg_catalog.current_setting('max_prepared_transactions'),
	pg_catalog.current_setting('fsync'),
	pg_catalog.pg_is_in_recovery(),
	(SELECT min(owner::text) FROM ` + ourBranches + `
		AND owner <> current_user AND pg_catalog.current_setting('is_superuser') = 'off')`

// settings is the result of settingsQuery.
type settings struct {
	versionNum   string
	maxPrepared  string
	fsync        string
	inRecovery   string
	foreignOwner string // of a branch that this role cannot finish
}

// Check returns an error that names each wrong setting and its fix, or that says
// why the server could not be asked.
func (r *resource) Check(ctx context.Context) error {
	results, err := r.query(ctx, settingsQuery)
	if err != nil {
		return storeError(err)
	}
	row, err := firstRow(results, 1, 5)
	if err != nil {
		return err
	}
	s := settings{versionNum: row[0], maxPrepared: row[1], fsync: row[2], inRecovery: row[3], foreignOwner: row[4]}
	if err := s.check(); err != nil {
		return err
	}
	_, err = r.list(ctx, 0)
	return err
}

func (s settings) check() error {
	var wrong []error
	if version, _ := strconv.Atoi(s.versionNum); version/10000 < oldestMajorVersion {
		wrong = append(wrong, setup.Fault{What: fmt.Sprintf("PostgreSQL %d is too old", version/10000), Mend: fmt.Sprintf("upgrade to %d or later", oldestMajorVersion)})
	}
	if s.maxPrepared == "0" {
		wrong = append(wrong, setup.Fault{What: "max_prepared_transactions is 0", Mend: "run ALTER SYSTEM SET max_prepared_transactions = 100 (or as many as max_connections), and restart the server"})
	}
	if s.fsync != "on" {
		wrong = append(wrong, setup.Fault{What: "fsync is off, so a power failure can undo a vote or a commit", Mend: "set fsync = on, and reload the server"})
	}
	if s.inRecovery != "f" {
		wrong = append(wrong, errStandby)
	}
	if s.foreignOwner != "" {
		wrong = append(wrong, setup.Fault{What: fmt.Sprintf("role %q has prepared branches that this role cannot finish", s.foreignOwner), Mend: roleAdvice})
	}
	return errors.Join(wrong...)
}

// Account returns the role that would own a branch prepared through this URL.
func (r *resource) Account(ctx context.Context) (setup.Account, error) {
	results, err := r.query(ctx, "SELECT current_user, pg_catalog.current_setting('is_superuser')")
	if err != nil {
		return setup.Account{}, err
	}
	row, err := firstRow(results, 1, 2)
	if err != nil {
		return setup.Account{}, err
	}
	account := setup.Account{User: row[0]}
	if row[1] != "on" {
		account.Limit, account.Blocking = setup.Fault{What: "cannot finish the branches", Mend: roleAdvice}, true
	}
	return account, nil
}
