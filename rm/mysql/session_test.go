package mysql

import (
	"errors"
	"testing"

	"github.com/paxoscommit/paxoscommit/wire"
)

const sessionQuery = "SELECT CONCAT_WS(' ', DATABASE(), CURRENT_ROLE(), @@autocommit, @@tx_read_only, @@pseudo_slave_mode) LIMIT 1"

// siteWithChoices has a user who may use another database, and take a role.
func siteWithChoices(t *testing.T) (s *site, other, role string) {
	s, other, role = newSite(t), newName(), "`"+newName()+"'``;`"
	s.sql("CREATE DATABASE "+other, "GRANT ALL ON "+other+".* TO "+s.name, "CREATE ROLE "+role, "GRANT "+role+" TO "+s.name)
	return s, other, role
}

func TestABranchLeavesNothingThatBreaksTheNext(t *testing.T) {
	s, other, role := siteWithChoices(t)
	ctx := t.Context()
	s.pool.SetMaxOpenConns(1)
	before := text(t, s.pool.QueryRow(sessionQuery))
	for _, work := range [][]string{
		{"USE " + other},
		{"/*!USE " + other + " */"},
		{"EXECUTE IMMEDIATE 'USE " + other + "'"},
		{"PREPARE p FROM 'USE " + other + "'", "EXECUTE p"},
		{"SET ROLE " + role},
		{"EXECUTE IMMEDIATE 'SET autocommit = 0'"},
		{"SET SESSION TRANSACTION READ ONLY"},
		{"SET sql_select_limit = 0"},
	} {
		for name, end := range map[string]func(*branch) (int64, error){
			"commit":    func(b *branch) (int64, error) { return 1, errors.Join(b.Prepare(ctx), b.Finish(ctx, wire.Committed)) },
			"roll back": func(b *branch) (int64, error) { return 0, b.Finish(ctx, wire.Aborted) },
			"release": func(b *branch) (int64, error) {
				err := b.Prepare(ctx)
				b.Release()
				return 1, errors.Join(err, s.resource.Finish(ctx, b.xid, wire.Committed))
			},
		} {
			key := newName()
			b, c := s.working(key)
			for _, statement := range work {
				_, err := c.ExecContext(ctx, statement)
				must(t, err)
			}
			want, err := end(b)
			if after := text(t, s.pool.QueryRow(sessionQuery)); err != nil || after != before {
				t.Fatalf("%q, %s: %v; the pool's session was %q, and is %q", work, name, err, before, after)
			}
			s.wantFinished(key, want)
		}
	}
	if n := text(t, s.admin.QueryRow("SELECT COUNT(*) FROM information_schema.tables WHERE table_schema = ?", other)); n != "0" {
		t.Errorf("the other database has %s tables", n)
	}
}

func TestACallerGetsItsDatabaseAndRoleBack(t *testing.T) {
	s, other, role := siteWithChoices(t)
	ctx := t.Context()
	for own, work := range map[string][]string{
		"DO 0":             {"USE " + other, "SET ROLE " + role},
		"SET ROLE " + role: {"SET ROLE NONE"},
	} {
		c, key := s.caller(), newName()
		must(t, c.run([]string{own}))
		before := text(t, c.QueryRowContext(ctx, sessionQuery))
		xid, begin, prepare := s.statements(long)
		must(t, c.run(begin, insert(key), work, prepare))
		must(t, s.resource.Finish(ctx, xid, wire.Committed))
		s.wantFinished(key, 1)
		if after := text(t, c.QueryRowContext(ctx, sessionQuery)); after != before {
			t.Errorf("%q: the session was %q, and is %q", work, before, after)
		}
	}
}

// In this mode the server reads an empty string as NULL, in the resource's own SQL too.
func TestEmptyStringsMayBeNull(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.list()
	mode := text(t, s.admin.QueryRow("SELECT @@GLOBAL.sql_mode"))
	s.sql("SET GLOBAL sql_mode = 'EMPTY_STRING_IS_NULL'")
	defer s.sql("SET GLOBAL sql_mode = '" + mode + "'")
	s.resource = open(t, s.url)

	b, _ := s.working("k")
	if err := errors.Join(b.Prepare(ctx), b.Finish(ctx, wire.Committed)); err != nil || b.Origin().Position == 0 {
		t.Errorf("the SDK's branch is from %+v: %v", b.Origin(), err)
	}
	if err := s.resource.Check(ctx); err != nil {
		t.Errorf("Check = %v", err)
	}
	xid, begin, prepare := s.statements(long)
	must(t, s.caller().run(begin, insert("other"), prepare))
	must(t, s.resource.Finish(ctx, xid, wire.Committed))
	s.wantFinished("k", 1)
	s.wantFinished("other", 1)
}
