package pgurl

import (
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// NewGuard returns a guard for the configuration's port. It probes nothing if there are several
// hosts, since a wrong one must not end the search of the others.
func NewGuard(config *pgconn.Config) *wrongport.Guard {
	answered := func(err error) bool { return errors.As(err, new(*pgconn.PgError)) || errors.As(err, new(setup.Fault)) }
	g := &wrongport.Guard{Want: wrongport.Postgres, Answered: answered}
	elsewhere := func(f *pgconn.FallbackConfig) bool { return f.Host != config.Host || f.Port != config.Port }
	if network, address := pgconn.NetworkAddress(config.Host, config.Port); network == "tcp" && !slices.ContainsFunc(config.Fallbacks, elsewhere) {
		g.Address = address
	}
	return g
}
