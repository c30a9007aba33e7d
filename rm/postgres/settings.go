package postgres

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// SaveSettings returns a function that gives the session the settings and the role that it has
// now. It is for `pcnode exec`, which runs several scripts on one connection. The driver must be pgx.
//
// It uses SHOW, which takes no snapshot, so a script can still choose the isolation level.
func (b *branch) SaveSettings(ctx context.Context) (restore func(context.Context) error, err error) {
	var saved map[string]string
	err = b.RunRaw(ctx, "", func(ctx context.Context, c *pgconn.PgConn) error {
		answer := ask(ctx, c, "SHOW ALL")
		saved = settingsByName(answer.rows)
		return answer.err
	})
	return func(ctx context.Context) error {
		return b.RunRaw(ctx, "", func(ctx context.Context, c *pgconn.PgConn) error { return b.restoreSettings(ctx, c, saved) })
	}, err
}

func settingsByName(rows [][]string) map[string]string {
	settings := map[string]string{}
	for _, row := range rows {
		settings[row[0]] = row[1]
	}
	return settings
}

// restoreSettings needs RESET ALL, because nothing lists the settings that an application defines
// for itself. That also undoes what a pooler has set on the client's behalf, so it then sets again
// whatever differs from saved.
func (b *branch) restoreSettings(ctx context.Context, c *pgconn.PgConn, saved map[string]string) error {
	row, err := ask(ctx, c, "SHOW "+marker+"; "+resetSQL(saved)).row(1)
	if err != nil {
		return err
	}
	// The marker gets back the value that it had, so a script that has left the transaction still shows.
	answer := ask(ctx, c, "SET LOCAL "+marker+" = "+literal(row[0])+"; "+setRoleSQL(b.role)+"; SHOW ALL")
	if answer.err != nil {
		return answer.err
	}
	var statements []string
	for name, value := range settingsByName(answer.rows) {
		// The isolation level and the access mode belong to the whole transaction.
		if was, known := saved[name]; known && was != value && !strings.HasPrefix(name, "transaction_") {
			// SET would take a list for one name. A setting of the server's may have changed meanwhile.
			statements = append(statements, "SELECT pg_catalog.set_config(name, "+literal(was)+", false)"+
				" FROM pg_catalog.pg_settings WHERE context = 'user' AND name = "+literal(name))
		}
	}
	return ask(ctx, c, strings.Join(statements, "; ")).err
}

// resetSQL gives the branch its name and its timeouts again in the query that resets them, so
// that its locks are freed whenever the client dies. It also restores the encoding, in which the
// next query is read.
func resetSQL(saved map[string]string) string {
	sql := "SET SESSION AUTHORIZATION DEFAULT; RESET ALL; SET client_encoding = " + literal(saved["client_encoding"]) +
		"; SET LOCAL application_name = " + literal(saved["application_name"])
	for _, t := range timeouts {
		if value := saved[t.name]; value != "" && value != "0" {
			sql += "; SET LOCAL " + t.name + " = " + literal(value)
		}
	}
	return sql
}
