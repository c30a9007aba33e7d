package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/resource"
)

// closers undo things in the reverse of the order in which they were done.
type closers []func() error

func (c *closers) onClose(f func() error) { *c = append(*c, f) }

func (c closers) close() (err error) {
	for _, f := range slices.Backward(c) {
		err = errors.Join(err, f())
	}
	return err
}

// A site is the resources of a run: one ledger for each branch.
type site struct {
	closers
	ledgers []bank.Spec
}

func (s *site) start(ctx context.Context, o Options, dir string) error {
	for i := range o.Branches {
		s.ledgers = append(s.ledgers, bank.Spec{Name: "r" + strconv.Itoa(i+1), URL: resource.NullURL})
	}
	switch {
	case o.Workload == "kv":
		return s.startKV(ctx, o.Binary, filepath.Join(dir, "resources"))
	case o.Workload != "postgres":
		return nil
	case len(o.Resources) > 0:
		return s.createTables(ctx, o.Resources, cmp.Or(o.sharedAccounts(), slices.Max(o.Clients)))
	default:
		databases, err := s.startPostgres(ctx, o)
		if err != nil {
			return err
		}
		return s.createTables(ctx, databases, cmp.Or(o.sharedAccounts(), slices.Max(o.Clients)))
	}
}

func (s *site) startKV(ctx context.Context, binary, dir string) error {
	opts := localcluster.Options{Binary: binary, Dir: dir, Nodes: 1}
	for _, l := range s.ledgers {
		opts.KV = append(opts.KV, l.Name)
	}
	host, err := localcluster.New(opts) // its node is never started
	if err != nil {
		return err
	}
	s.onClose(host.Close)
	var starting errgroup.Group
	for i, l := range s.ledgers {
		s.ledgers[i].URL = host.KV(l.Name).URL
		starting.Go(func() error { return host.KV(l.Name).Restart(ctx) })
	}
	return starting.Wait()
}

func (s *site) startPostgres(ctx context.Context, o Options) ([]Resource, error) {
	// spare allows for the nodes' own connections, and those of a driver that is closing.
	const spare = 64
	databases := []Resource{{Name: "pg1"}, {Name: "pg2"}}
	most := strconv.Itoa((slices.Max(o.Clients) + spare) * ((o.Branches + 1) / len(databases)))
	servers := make([]*dbserver.Postgres, len(databases))
	var starting errgroup.Group
	for i := range servers {
		starting.Go(func() (err error) {
			servers[i], err = dbserver.StartPostgres(ctx, dbserver.PostgresOptions{Settings: map[string]string{"max_connections": most, "max_prepared_transactions": most}})
			return err
		})
	}
	err := starting.Wait()
	for i, server := range servers {
		if server != nil {
			s.onClose(server.Close)
			databases[i].URL = server.URL()
		}
	}
	return databases, err
}

// createTables deals the branches out to the databases, each with a table of its own.
func (s *site) createTables(ctx context.Context, databases []Resource, accounts int) error {
	prefix := "pcnode_bench_" + strings.ToLower(rand.Text()[:12])
	for i := range s.ledgers {
		db := databases[i%len(databases)]
		l := &s.ledgers[i]
		l.Name = fmt.Sprintf("%.50s-%d", db.Name, i+1)
		l.URL = db.URL
		l.Table = fmt.Sprint(prefix, "_", i+1)
		drop, err := bank.CreateAccounts(ctx, *l, accounts)
		if drop != nil {
			s.onClose(drop)
		}
		if err != nil {
			return fmt.Errorf("resource %s: %w", db.Name, err)
		}
	}
	return nil
}

// configured returns the resources for a cluster's files, and the environment that
// keeps their passwords out of those files.
func (s *site) configured() (resources []config.Resource, env []string) {
	for i, l := range s.ledgers {
		variable := "PCNODE_BENCH_RESOURCE_" + strconv.Itoa(i+1)
		resources = append(resources, config.Resource{Name: l.Name, Value: "env:" + variable})
		env = append(env, variable+"="+l.URL)
	}
	return resources, env
}
