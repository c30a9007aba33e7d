package rig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
)

// poolerSize is below the number of tellers, so that they queue for server connections.
const poolerSize = 8

// A Replicated is a resource on throwaway PostgreSQL servers: a primary and its
// synchronous standby. Applications reach the primary through PgBouncer, and the
// nodes through a proxy that moves as a DNS name would.
//
// Every server requires a synchronous standby from its first moment as a primary,
// so no failover can lose a write that was acknowledged.
//
// It is for one goroutine at a time. A method that returns false has reported a
// violation, unless its context ended, and the servers take no further faults.
type Replicated struct {
	Name string

	rig           *Rig
	role          dbserver.Role
	primary       *dbserver.Postgres
	primaryCloser io.Closer // closes the primary, which may have begun as a standby
	standby       *dbserver.Standby
	pooler        *dbserver.PgBouncer
	nodeProxy     *faultnet.Proxy
	broken        bool
	promotions    uint64
	promotedAt    time.Time
	retiring      sync.WaitGroup // until the old primaries have gone

	supervising     sync.WaitGroup
	stopSupervising context.CancelFunc
}

func (db *Replicated) start(ctx context.Context) (err error) {
	// Each transfer that times out costs its connections. On a busy machine, costly
	// logins would then make the next transfers time out too, and so on for ever.
	db.primary, err = dbserver.StartPostgres(ctx, dbserver.PostgresOptions{SmallWAL: true, CheapLogins: true, Settings: map[string]string{
		"synchronous_standby_names": "*", "max_connections": "100", "shared_buffers": "16MB",
	}})
	if err != nil {
		return err
	}
	db.primaryCloser = db.primary
	// CREATE ROLE would hang until a standby acknowledged it, so the standby comes first.
	if err := db.attachStandby(ctx); err != nil {
		return err
	}
	if db.role, err = db.primary.CreateRole(ctx, "bank"); err != nil {
		return err
	}
	// Without the templates each base backup has half as many files to copy.
	for _, template := range []string{"template0", "template1"} {
		if err := db.primary.Exec(ctx, "ALTER DATABASE "+template+" IS_TEMPLATE false", "DROP DATABASE "+template); err != nil {
			return err
		}
	}
	if db.nodeProxy, err = faultnet.Listen(db.primary.Addr()); err != nil {
		return err
	}
	db.pooler, err = dbserver.StartPgBouncer(ctx, dbserver.PgBouncerOptions{
		Target: db.primary.Addr(), Roles: []dbserver.Role{db.role}, PoolSize: poolerSize, Settings: map[string]string{"auth_type": "md5"},
	})
	if err != nil {
		return err
	}
	supervised, stop := context.WithCancel(context.WithoutCancel(ctx))
	db.stopSupervising = stop
	db.supervising.Go(func() { db.supervisePooler(supervised) })
	return nil
}

// supervisePooler restarts PgBouncer if it dies, as a service manager would. Version
// 1.18 can die of a cancel request, which is no fault of the cluster's.
func (db *Replicated) supervisePooler(ctx context.Context) {
	for ctx.Err() == nil {
		if death := db.pooler.Died(); death != nil {
			db.rig.opts.Say("restarting the pooler of %s: %v", db.Name, death)
			if err := db.pooler.Restart(ctx); err != nil && ctx.Err() == nil {
				db.rig.violate(audit.Process, "the pooler of %s did not restart: %v", db.Name, err)
			}
		}
		_ = wait.Sleep(ctx, pollInterval)
	}
}

func (db *Replicated) nodeURL() string { return db.role.URL(db.nodeProxy.Addr()) }

// appURL turns off pgx's named prepared statements, which PgBouncer lacks before 1.21.
func (db *Replicated) appURL() string {
	return db.role.URL(db.pooler.Addr()) + "&default_query_exec_mode=exec"
}

// do runs one action on the servers, unless an earlier one has failed.
func (db *Replicated) do(ctx context.Context, what string, action func(context.Context) error) bool {
	if db.broken || ctx.Err() != nil {
		return false
	}
	bounded, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	err := action(bounded)
	if err != nil && ctx.Err() == nil {
		db.rig.violate(audit.Process, "could not %s of %s: %v", what, db.Name, err)
	}
	db.broken = err != nil
	return !db.broken
}

// Crash stops the primary at once.
func (db *Replicated) Crash(ctx context.Context) bool {
	return db.do(ctx, "crash the primary", func(context.Context) error { return db.primary.Crash() })
}

// Freeze leaves the primary's connections open and unanswered.
func (db *Replicated) Freeze(ctx context.Context) bool {
	return db.do(ctx, "freeze the primary", func(context.Context) error { return db.primary.Freeze() })
}

// Restart crashes the primary if it is up, and starts it again.
func (db *Replicated) Restart(ctx context.Context) bool {
	return db.do(ctx, "restart the primary", db.primary.Restart)
}

// Stall keeps the WAL from the standby, until Resume or Promote.
func (db *Replicated) Stall(ctx context.Context) bool {
	return db.do(ctx, "stall the standby", func(context.Context) error {
		db.standby.Stall()
		return nil
	})
}

// Resume ends a stall, and waits until the standby has caught up.
func (db *Replicated) Resume(ctx context.Context) bool {
	return db.do(ctx, "resume the standby", func(ctx context.Context) error {
		db.standby.Resume()
		return db.standby.AwaitStreaming(ctx)
	})
}

// Promote makes the standby the primary, points PgBouncer at it, and gives it a
// standby of its own. The nodes' new connections go to the old primary for lag after
// that. The old primary then stays as it is for linger, and keeps the connections
// that the nodes have to it.
func (db *Replicated) Promote(ctx context.Context, lag, linger time.Duration) bool {
	if !db.do(ctx, "promote the standby", func(ctx context.Context) error { return db.standby.Promote(ctx) }) {
		return false
	}
	db.promotions++
	db.promotedAt = time.Now()
	old := db.primaryCloser
	db.primary = db.standby.Postgres
	db.primaryCloser = db.standby
	db.standby = nil
	defer db.retire(ctx, old, linger)
	if lag == 0 {
		db.nodeProxy.SetTarget(db.primary.Addr())
	}
	ok := db.do(ctx, "repoint the pooler", db.repointPooler) && db.do(ctx, "attach a new standby", db.attachStandby)
	_ = wait.Sleep(ctx, lag)
	db.nodeProxy.SetTarget(db.primary.Addr())
	return ok
}

// repointPooler tries again if PgBouncer is being restarted.
func (db *Replicated) repointPooler(ctx context.Context) error {
	return poll(ctx, func() error { return db.pooler.SetTarget(ctx, db.primary.Addr()) })
}

// attachStandby leaves synchronous_standby_names alone, since "*" names any standby.
func (db *Replicated) attachStandby(ctx context.Context) (err error) {
	db.standby, err = db.primary.StartStandby(ctx, dbserver.Asynchronous)
	return err
}

// retire removes an old primary after a while, or as soon as ctx ends.
func (db *Replicated) retire(ctx context.Context, old io.Closer, after time.Duration) {
	db.retiring.Go(func() {
		_ = wait.Sleep(ctx, after)
		if err := old.Close(); err != nil {
			db.rig.violate(audit.Process, "an old primary of %s did not stop cleanly: %v", db.Name, err)
		}
	})
}

// close removes whatever start and the faults have left.
func (db *Replicated) close() (err error) {
	db.retiring.Wait()
	if db.pooler != nil {
		db.stopSupervising()
		db.supervising.Wait()
		err = db.pooler.Close()
	}
	if db.nodeProxy != nil {
		db.nodeProxy.Close()
	}
	if db.standby != nil {
		err = errors.Join(err, db.standby.Close())
	}
	if db.primaryCloser != nil {
		err = errors.Join(err, db.primaryCloser.Close())
	}
	return err
}

// startReplicated starts the servers of a run with failovers, and makes them its databases.
func (r *Rig) startReplicated(ctx context.Context) error {
	if !r.opts.Failover {
		return nil
	}
	_, noServer := dbserver.FindPostgres()
	_, noPooler := dbserver.FindPgBouncer()
	if err := errors.Join(noServer, noPooler); err != nil {
		return fmt.Errorf("a run with failovers starts its own servers, but %w", err)
	}
	r.opts.Say("starting a primary, a synchronous standby and PgBouncer for each of %d resources", len(builtInNames))
	starting, ctx := errgroup.WithContext(ctx)
	for _, name := range builtInNames {
		db := &Replicated{Name: name, rig: r}
		r.Replicated = append(r.Replicated, db)
		starting.Go(func() error { return db.start(ctx) })
	}
	if err := starting.Wait(); err != nil {
		return err
	}
	for _, db := range r.Replicated {
		r.opts.Databases = append(r.opts.Databases, config.Resource{Name: db.Name, Value: db.nodeURL()})
	}
	return nil
}
