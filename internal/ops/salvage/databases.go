package salvage

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/listing"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// serialsPerCall is how many serials a database is asked about within one limit.ResourceCall.
const serialsPerCall = 32

// A database is a resource of the file, and what it has said.
type database struct {
	salvage.Database
	opened  rm.Resource // nil if its URL is of no use
	foreign int         // the prepared branches of other clusters
	err     error       // why it gives no evidence
}

type databases []*database

// openDatabases takes a URL that is of no use for a database that is out of reach, since the others
// can still be salvaged.
func openDatabases(configured []config.Resource) (all databases) {
	for _, r := range configured {
		db := &database{Database: salvage.Database{Resource: r.Name}}
		if opened, err := resource.OpenConfigured(r, resource.Open); err != nil {
			db.err = err
		} else {
			db.opened = opened
		}
		all = append(all, db)
	}
	return all
}

func (all databases) close() {
	opened := make(map[string]rm.Resource)
	for _, db := range all {
		if db.opened != nil {
			opened[db.Resource] = db.opened
		}
	}
	resource.CloseAll(opened)
}

// each visits, in parallel, the databases that have not failed.
func (all databases) each(visit func(*database)) {
	var visiting sync.WaitGroup
	for _, db := range all {
		if db.err == nil {
			visiting.Go(func() { visit(db) })
		}
	}
	visiting.Wait()
}

func (all databases) evidence() (listed []salvage.Database) {
	for _, db := range all {
		if db.err == nil {
			listed = append(listed, db.Database)
		}
	}
	return listed
}

// list takes a confirmed listing of the cluster's branches. If no node has said which cluster that
// is, it keeps those of all, and nothing can be proved of any.
func (db *database) list(ctx context.Context, c *cluster) {
	ctx, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	l, err := db.opened.List(ctx)
	if latest := c.latestTerm(db.Resource, l.Store); err == nil && l.History.Term < latest {
		err = sweep.SupersededError{Term: l.History.Term, Latest: latest}
	}
	all := len(l.Branches)
	if c.identified() {
		l.Branches = slices.DeleteFunc(l.Branches, func(x wire.XID) bool { return x.Tx.Cluster != c.survey.Members.Cluster })
	}
	db.Listing, db.foreign, db.err = l, all-len(l.Branches), err
}

// examine lists the database anew, and asks the same run of its server what became of the serials.
func (db *database) examine(ctx context.Context, c *cluster, serials []uint64) {
	db.list(ctx, c)
	if db.err != nil || len(serials) == 0 {
		return
	}
	// The answers that follow are checked to be from the listing's run, and so this one is too.
	db.StartedMs, db.err = db.startedMs(ctx, c)
	db.Outcomes = make(map[uint64]wire.Outcome, len(serials))
	for some := range slices.Chunk(serials, serialsPerCall) {
		if db.err != nil {
			return
		}
		db.err = db.askAbout(ctx, some)
	}
}

// startedMs errs towards a later time, which proves less.
func (db *database) startedMs(ctx context.Context, c *cluster) (int64, error) {
	reporter, ok := db.opened.(resource.UptimeReporter)
	if !ok {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	uptime, err := reporter.Uptime(ctx)
	return time.Now().Add(-uptime).UnixMilli() + c.aheadMs, err
}

func (db *database) askAbout(ctx context.Context, serials []uint64) error {
	ctx, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	outcomes, err := listing.Outcomes(ctx, db.opened, db.Listing, serials)
	maps.Copy(db.Outcomes, outcomes)
	return err
}
