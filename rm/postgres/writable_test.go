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

func TestProbeThroughAPooler(t *testing.T) {
	t.Parallel()
	s := newSite(t, nil)
	_, pooled := s.pooler(t, 1)
	r := open(t, pooled)
	for _, c := range []struct {
		change string
		want   error
	}{
		{"SELECT", nil},
		{"ALTER ROLE " + s.role.Name + " SET default_transaction_read_only = on", errReadOnly},
		{"ALTER ROLE " + s.role.Name + " RESET ALL", nil},
	} {
		must(t, s.Exec(t.Context(), c.change))
		if err := r.Probe(t.Context()); !errors.Is(err, c.want) {
			t.Errorf("after %s: got %v, want %v", c.change, err, c.want)
		}
	}
}
