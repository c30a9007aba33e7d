package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

const oldestMajorVersion = 13

// settingsQuery uses nothing that a server too old would lack.
var settingsQuery = `SELECT
	pg_catalog.current_setting('server_version_num'),
	pg_catalog.current_setting('max_prepared_transactions'),
	pg_catalog.current_setting('fsync'),
	pg_catalog.pg_is_in_recovery(),
	foreign_owner, pg_catalog.quote_ident(foreign_owner) || ' TO ' || pg_catalog.quote_ident(session_user)
	FROM (SELECT min(owner::text) FROM ` + ourBranches + ` AND NOT ` + canBecomeExpr("session_user", "owner") + `) AS f (foreign_owner)`

// settings is the result of settingsQuery.
type settings struct {
	versionNum     string
	maxPrepared    string
	fsync          string
	inRecovery     string
	foreignOwner   string // the owner of a branch that this role cannot finish
	grant          string // "OWNER TO ROLE", for the GRANT that would let it
	acceptFsyncOff bool
}

// Check returns an error that names each wrong setting and its fix, or that says
// why the server could not be asked.
func (r *resource) Check(ctx context.Context) error {
	row, err := r.query(ctx, settingsQuery).row(6)
	if err != nil {
		return withAccessAdvice(err)
	}
	s := settings{
		versionNum: row[0], maxPrepared: row[1], fsync: row[2], inRecovery: row[3], foreignOwner: row[4], grant: row[5],
		acceptFsyncOff: r.options.AcceptFsyncOff,
	}
	if err := s.check(); err != nil {
		return err
	}
	_, err = r.list(ctx, 0)
	return err
}

func (s settings) check() error {
	var wrong []error
	if version, _ := strconv.Atoi(s.versionNum); version/10000 < oldestMajorVersion {
		wrong = append(wrong, setup.Fault{What: fmt.Sprintf("PostgreSQL %d is too old", version/10000), Fix: fmt.Sprintf("upgrade to %d or later", oldestMajorVersion)})
	}
	if s.maxPrepared == "0" {
		wrong = append(wrong, errNoSlots)
	}
	if s.fsync != "on" && !s.acceptFsyncOff {
		wrong = append(wrong, setup.Fault{
			What: "fsync is off, so a power failure can undo a vote or a commit",
			Fix:  "set fsync = on, and reload the server; on a service whose storage syncs for it, such as Neon, add " + pgurl.AcceptFsyncOff + "=true to the URL",
		})
	}
	if s.inRecovery != "f" {
		wrong = append(wrong, errStandby)
	}
	if s.foreignOwner != "" {
		wrong = append(wrong, setup.Fault{
			What: fmt.Sprintf("role %q has prepared branches that this role cannot finish", s.foreignOwner),
			Fix:  fmt.Sprintf("run GRANT %s, or %s", s.grant, roleAdvice),
		})
	}
	return errors.Join(wrong...)
}

// maxRoles bounds Account.Roles.
const maxRoles = 200

// accountQuery yields a row about the current role, and then the others that it can become.
// Applications' roles come first, since they can log in.
var accountQuery = `SELECT current_user, pg_catalog.quote_ident(current_user), pg_catalog.current_setting('is_superuser');
	SELECT rolname FROM pg_catalog.pg_roles WHERE rolname <> current_user AND ` + canBecomeExpr("current_user", "oid") + `
		ORDER BY rolcanlogin DESC, rolname LIMIT ` + strconv.Itoa(maxRoles)

// Account returns the role that would own a branch prepared through this URL.
func (r *resource) Account(ctx context.Context) (setup.Account, error) {
	answer := r.query(ctx, accountQuery)
	row, err := answer.row(3)
	if err != nil {
		return setup.Account{}, err
	}
	account := setup.Account{User: row[0], Identifier: row[1]}
	if row[2] != "on" {
		account.Limit, account.Blocking = setup.Fault{What: "cannot finish the branches", Fix: roleAdvice}, true
		account.Roles = slices.Concat(answer.rows[1:]...)
	}
	return account, nil
}
