package rig

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/chaos/internal/traffic"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// removeTimeout bounds the cleaning of one database, and dropTimeout each DROP TABLE.
	removeTimeout = 20 * time.Second
	dropTimeout   = 2 * time.Second

	undefinedTable = "42P01"
)

// A database is one that the user gave or one that a Replicated serves, together with
// the table that the run has in it.
type database struct {
	rm.Resource
	ledger bank.Ledger
	table  string
	toDrop bool // the table may have been created, and its server outlives the run
}

// hideURLs returns the resources as the run's files name them, and the
// environment that then holds their URLs. The files may be kept and passed on, so
// they must hold no password.
func hideURLs(resources []config.Resource) (hidden []config.Resource, env []string, err error) {
	for i, r := range resources {
		url, err := r.URL()
		if err != nil {
			return nil, nil, err
		}
		variable := urlVariable(i)
		hidden = append(hidden, config.Resource{Name: r.Name, Value: "env:" + variable})
		env = append(env, variable+"="+url)
	}
	return hidden, env, nil
}

func urlVariable(i int) string { return "PCNODE_CHAOS_URL_" + strconv.Itoa(i+1) }

// addDatabase checks a database's settings, and makes the run's table in it.
func (r *Rig) addDatabase(ctx context.Context, configured config.Resource) error {
	opened, err := resource.OpenConfigured(configured, resource.Open)
	if err != nil {
		return err
	}
	db := &database{Resource: opened, table: traffic.Table(r.tables, len(r.databases))}
	r.databases = append(r.databases, db)
	if checker, ok := opened.(interface{ Check(context.Context) error }); ok {
		if err := checker.Check(ctx); err != nil {
			return configured.Wrap(err)
		}
	}
	// Ctrl-C must not interrupt CREATE TABLE, or nobody would know whether there is a table to drop.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), removeTimeout)
	defer cancel()
	if db.ledger, err = bank.Open(context.WithoutCancel(ctx), configured, db.table, 1); err != nil {
		return configured.Wrap(err)
	}
	r.ledgers = append(r.ledgers, db.ledger)
	err = db.ledger.Create(ctx)
	refused := errors.As(err, new(*pgconn.PgError)) || errors.As(err, new(*mysql.MySQLError))
	db.toDrop = !refused && !r.opts.Failover
	if err != nil {
		return configured.Wrap(fmt.Errorf("creating the table %s: %w", db.table, err))
	}
	r.opts.Say("created the table %s in %s", db.table, configured.Name)
	return nil
}

// remove drops the table. It first rolls back the cluster's branches, whatever
// their outcome: they wrote to the run's tables and nothing else. Each of them
// locks its table, so a drop that succeeds shows that none is left or on its way.
func (db *database) remove(cluster wire.Tag) error {
	defer db.Close()
	if !db.toDrop {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), removeTimeout)
	defer cancel()
	if err := poll(ctx, func() error { return db.tryRemove(ctx, cluster) }); err != nil {
		return fmt.Errorf("resource %s: %w; roll back each branch in pg_prepared_xacts or XA RECOVER that starts with pc-%v-, and then DROP TABLE %s",
			db.ledger.Name(), err, cluster, db.table)
	}
	return nil
}

func (db *database) tryRemove(ctx context.Context, cluster wire.Tag) error {
	listing, err := db.List(ctx)
	if err != nil {
		return err
	}
	for _, xid := range listing.Branches {
		if xid.Tx.Cluster != cluster {
			continue
		}
		if err := db.Finish(ctx, xid, wire.Aborted); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, dropTimeout)
	defer cancel()
	err = db.ledger.Drop(ctx)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == undefinedTable {
		return nil // a try that timed out got through after all
	}
	return err
}
