package dbserver

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// adminTimeout bounds each thing that the superuser does or waits for.
	adminTimeout = 2 * time.Minute
	awaitPoll    = 10 * time.Millisecond
)

// A Role is a login with a database of the same name.
type Role struct{ Name, Password string }

// URL returns the role's URL for its database at addr, which may be a server, a
// standby, a proxy or a pooler. It holds the password.
func (r Role) URL(addr string) string {
	u := url.URL{Scheme: "postgres", User: url.UserPassword(r.Name, r.Password), Host: addr, Path: "/" + r.Name, RawQuery: "sslmode=disable"}
	return u.String()
}

// CreateRole makes a role that has no privilege but to own its database.
func (s *Postgres) CreateRole(ctx context.Context, name string) (Role, error) {
	role, quoted := Role{Name: name, Password: rand.Text()}, pgx.Identifier{name}.Sanitize()
	return role, s.Exec(ctx,
		"CREATE ROLE "+quoted+" LOGIN PASSWORD "+literal(role.Password),
		"CREATE DATABASE "+quoted+" OWNER "+quoted)
}

// Exec runs statements one by one, as the superuser in the database postgres.
func (s *Postgres) Exec(ctx context.Context, statements ...string) error {
	return s.session(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		for _, statement := range statements {
			if _, err := conn.Exec(ctx, statement); err != nil {
				return err
			}
		}
		return nil
	})
}

// Await waits until a query, run as the superuser, returns true.
func (s *Postgres) Await(ctx context.Context, query string, args ...any) error {
	return s.session(ctx, func(ctx context.Context, conn *pgx.Conn) error { return await(ctx, conn, query, args...) })
}

// Set changes a setting of a running server, also for later restarts. It cannot
// override Options.Settings. The value must be written as SHOW prints it.
func (s *Postgres) Set(ctx context.Context, name, value string) error {
	return s.session(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		if _, err := conn.Exec(ctx, "ALTER SYSTEM SET "+pgx.Identifier{name}.Sanitize()+" = "+literal(value)); err != nil {
			return err
		}
		if _, err := conn.Exec(ctx, "SELECT pg_reload_conf()"); err != nil {
			return err
		}
		return await(ctx, conn, "SELECT current_setting($1) = $2", name, value)
	})
}

func (s *Postgres) session(ctx context.Context, use func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.URL())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return use(ctx, conn)
}

func await(ctx context.Context, conn *pgx.Conn, query string, args ...any) error {
	for {
		var holds bool
		if err := conn.QueryRow(ctx, query, args...).Scan(&holds); err != nil {
			return fmt.Errorf("waiting for %q %v: %w", query, args, err)
		}
		if holds {
			return nil
		}
		time.Sleep(awaitPoll) // the next query fails if ctx has ended
	}
}

func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
