package postgres

import (
	"context"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
)

// A site is a server of a test's own, with a role that is no superuser and has the table counters.
type site struct {
	*dbserver.Postgres
	role dbserver.Role
	url  string // the role's
}

func newSite(t testing.TB, settings map[string]string) site {
	t.Helper()
	s := site{Postgres: testenv.StartPostgresWith(t, dbserver.PostgresOptions{SmallWAL: true, Settings: settings})}
	s.role = testenv.CreateRole(t, s.Postgres, "app")
	s.url = s.role.URL(s.Addr())
	query(t, s.url, "CREATE TABLE counters (key text PRIMARY KEY, value bigint)")
	return s
}

// pooler starts a PgBouncer, and returns the role's URL through it.
func (s site) pooler(t testing.TB, size int, others ...dbserver.Role) (*dbserver.PgBouncer, string) {
	t.Helper()
	p := testenv.StartPgBouncer(t, dbserver.PgBouncerOptions{Target: s.Addr(), Roles: append(others, s.role), PoolSize: size})
	return p, s.role.URL(p.Addr()) + "&default_query_exec_mode=exec"
}

// awaitWaiters waits until so many backends wait for a standby.
func (s site) awaitWaiters(t *testing.T, count string) {
	t.Helper()
	eventually(t, count+" backends waited for a standby", func() bool {
		return query(t, s.URL(), "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") == count
	})
}

// cancelWait cancels the wait of the one backend that waits for a standby, once it does. It fails
// the test if the call that is expected to wait returns first.
func (s site) cancelWait(t *testing.T, call chan error) {
	t.Helper()
	eventually(t, "a backend waited for a standby", func() bool {
		if len(call) > 0 {
			t.Fatalf("the call returned %v without waiting for the standby", <-call)
		}
		return query(t, s.URL(), "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") == "t"
	})
}

func inBackground(call func() error) chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func peek(t *testing.T, r *resource) rm.Listing {
	t.Helper()
	l, err := r.Peek(t.Context())
	must(t, err)
	return l
}

// confirmed repeats List, since a loaded machine can take too long to acknowledge.
func confirmed(t *testing.T, r *resource) (l rm.Listing) {
	t.Helper()
	eventually(t, "a listing was confirmed", func() bool {
		var err error
		l, err = r.List(t.Context())
		return err == nil
	})
	return l
}

// awaitTerm waits until the resource lists a server on that timeline.
func awaitTerm(t *testing.T, r *resource, term uint64) (l rm.Listing) {
	t.Helper()
	eventually(t, "the resource found the primary", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), connectTimeout)
		defer cancel()
		l, _ = r.Peek(ctx)
		return l.History.Term == term
	})
	return l
}

// advised returns what a node would log of a resource, as one text.
func advised(t *testing.T, r *resource) string {
	t.Helper()
	advice, err := r.Advise(t.Context())
	must(t, err)
	var text strings.Builder
	for _, f := range advice.Faults() {
		text.WriteString(f.Error() + "\n")
	}
	return text.String()
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	if len(parts) == 0 && text != "" {
		t.Fatalf("got %q, want nothing", text)
	}
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q lacks %q", text, part)
		}
	}
}
