package postgres

import (
	"errors"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A node's connections outlive these changes, which only new sessions get.
func TestProbeGoesByWhatANewSessionWouldGet(t *testing.T) {
	t.Parallel()
	s, name := server(t), newName()
	url := testenv.CreateRole(t, s, name).URL(s.Addr())
	must(t, s.Exec(t.Context(), "ALTER DATABASE "+name+" SET default_transaction_read_only = on"))
	r := open(t, url)
	for _, change := range []string{
		"SELECT",
		"ALTER DATABASE " + name + " RESET ALL",
		"ALTER ROLE " + name + " SET default_transaction_read_only = yes",
		"ALTER DATABASE " + name + " SET default_transaction_read_only = off",
		"ALTER ROLE " + name + " IN DATABASE " + name + " SET default_transaction_read_only = 0",
	} {
		must(t, s.Exec(t.Context(), change))
		var want error
		if query(t, url, "SHOW default_transaction_read_only") == "on" {
			want = errReadOnly
		}
		if err := r.Probe(t.Context()); !errors.Is(err, want) {
			t.Errorf("after %s: got %v, want %v", change, err, want)
		}
	}
}
