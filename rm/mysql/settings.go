package mysql

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// SaveSettings returns a function that gives the session the database, the role and the system
// variables that it has now. It is for `pcnode exec`, which runs several scripts on one connection.
func (b *branch) SaveSettings(ctx context.Context) (restore func(context.Context) error, err error) {
	var saved settings
	err = b.guard.Use(ctx, "", func() (err error) {
		saved, err = b.readSettings(ctx)
		return err
	})
	return func(ctx context.Context) error {
		return b.guard.Use(ctx, "", func() error { return b.restoreSettings(ctx, saved) })
	}, err
}

// settings are those of a session.
type settings struct {
	database, role string
	variables      map[string]string
}

// notSettings are variables that change by themselves, or that hold a statement's result.
var notSettings = []string{"timestamp", "last_insert_id", "identity", "insert_id", "rand_seed1", "rand_seed2", "gtid_seq_no"}

func (s session) readSettings(ctx context.Context) (settings, error) {
	now := settings{variables: map[string]string{}}
	if err := s.conn.QueryRowContext(ctx, "SELECT IFNULL(DATABASE(), ''), IFNULL(CURRENT_ROLE(), '') LIMIT 1").Scan(&now.database, &now.role); err != nil {
		return now, err
	}
	rows, err := s.conn.QueryContext(ctx, "SHOW SESSION VARIABLES")
	if err != nil {
		return now, err
	}
	defer rows.Close()
	for rows.Next() {
		var name string
		var value sql.NullString
		if err := rows.Scan(&name, &value); err != nil {
			return now, err
		}
		if !slices.Contains(notSettings, name) {
			now.variables[name] = value.String
		}
	}
	return now, rows.Err()
}

func (s session) restoreSettings(ctx context.Context, saved settings) error {
	// These could garble, shorten or forbid the list of variables, or are left out of it.
	if err := s.exec(ctx, "SET NAMES utf8mb4, SESSION sql_select_limit = DEFAULT, SESSION sql_big_selects = 1, SESSION timestamp = DEFAULT"); err != nil {
		return err
	}
	if err := s.exec(ctx, "USE "+quoteName(saved.database)); err != nil {
		return err
	}
	now, err := s.readSettings(ctx)
	if err != nil {
		return err
	}
	if now.role != saved.role {
		if err := s.exec(ctx, s.setRoleSQL(saved.role)); err != nil {
			return err
		}
	}
	// In this order a character set comes before the collation that setting it would change.
	for _, name := range slices.Sorted(maps.Keys(saved.variables)) {
		if value := saved.variables[name]; value != now.variables[name] {
			if err := s.setVariable(ctx, name, value); err != nil {
				return fmt.Errorf("restoring %s after a script: %w", name, err)
			}
		}
	}
	return nil
}

var numeric = regexp.MustCompile(`^-?\d+(\.\d+)?$`)

// setVariable passes over a variable that no session can set, which the server has changed by itself.
func (s session) setVariable(ctx context.Context, name, value string) error {
	literal := value
	if !numeric.MatchString(value) {
		// This form means the same in every sql_mode.
		literal = fmt.Sprintf("_utf8mb4 X'%x'", value)
	}
	set := "SET SESSION " + quoteName(name) + " = "
	err := s.exec(ctx, set+literal)
	if err != nil && (value == "" || value == "DEFAULT") {
		// That is how the server shows a variable that has no value, and some do not take it back.
		err = s.exec(ctx, set+"DEFAULT")
	}
	if n := number(err); n == globalVariable || n == readOnlyVariable {
		return nil
	}
	return err
}

// setRoleSQL takes the value of CURRENT_ROLE(), which MySQL gives as SQL, and MariaDB as a name.
func (p *profile) setRoleSQL(role string) string {
	switch {
	case role == "":
		return "SET ROLE NONE"
	case p.mariaDB():
		return "SET ROLE " + quoteName(role)
	default:
		return "SET ROLE " + role
	}
}

func quoteName(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }
