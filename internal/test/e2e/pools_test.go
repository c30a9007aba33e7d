package e2e

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

func TestSmallPoolsUsedInBothOrders(t *testing.T) {
	r := newRig(t, 1)
	c, ctx := r.client(r.ClientConfig()), r.ctx()
	var sources [2]*postgres.Pool
	for i, name := range []string{"a", "b"} {
		cfg, err := pgxpool.ParseConfig(servers[i].URL())
		must(t, err)
		cfg.MaxConns = 1
		pool, err := pgxpool.NewWithConfig(ctx, cfg)
		must(t, err)
		defer pool.Close()
		sources[i] = postgres.FromPool(name, pool)
	}
	touch := func(first, second *postgres.Pool, opts ...client.TxOption) error {
		return c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
			_, err1 := first.Exec(ctx, tx, "SELECT 1")
			_, err2 := second.Exec(ctx, tx, "SELECT 1")
			return errors.Join(err1, err2)
		}, opts...)
	}
	var workers errgroup.Group
	for w := range 32 {
		first, second := sources[w%2], sources[1-w%2]
		workers.Go(func() error { return touch(first, second, client.Using(first, second)) })
	}
	must(t, workers.Wait())

	holder, err := c.Begin(ctx, client.Using(sources[0]))
	must(t, err)
	err = touch(sources[0], sources[1], client.Timeout(200*time.Millisecond))
	if !errors.Is(err, client.ErrAborted) || !strings.Contains(err.Error(), "connection from the pool") {
		t.Errorf("with a pool used up: %v", err)
	}
	must(t, holder.Rollback())
}
