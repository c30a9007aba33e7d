package script

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
)

// A Batch is the scripts of one transaction, and the databases that they run on.
type Batch struct {
	// Warnings are about scripts that can run, but probably do not do what was meant.
	Warnings []string

	scripts    []parsedScript
	expectRows *int64
	databases  map[string]resource.SQL // by the resource's name
	opened     []resource.SQL          // the same, in the order in which they were opened
}

type parsedScript struct {
	sqlscript.Script
	resource, source string
	last             bool // no later script is for the same resource
}

// A RefusedError says that a script may not run inside a transaction, for example
// because it has a COMMIT of its own.
type RefusedError struct {
	Source string // that of the script
	Err    error
}

func (e *RefusedError) Error() string { return e.Source + ", " + e.Err.Error() }

func (e *RefusedError) Unwrap() error { return e.Err }

// Open opens the scripts' databases and checks each script, without connecting. If expectRows is
// not nil, each statement that inserts, updates or deletes must affect exactly so many rows.
// An error is a *RefusedError, or says what is wrong with a resource's configuration.
func Open(scripts []Script, expectRows *int64) (*Batch, error) {
	b := &Batch{expectRows: expectRows, databases: map[string]resource.SQL{}}
	for i, s := range scripts {
		sameResource := func(later Script) bool { return later.Resource.Name == s.Resource.Name }
		if err := b.add(s, !slices.ContainsFunc(scripts[i+1:], sameResource)); err != nil {
			b.Close()
			return nil, err
		}
	}
	return b, nil
}

func (b *Batch) add(s Script, last bool) error {
	name := s.Resource.Name
	if b.databases[name] == nil {
		db, err := resource.OpenConfigured(s.Resource, resource.OpenSQL)
		if err != nil {
			return err
		}
		b.databases[name] = db
		b.opened = append(b.opened, db)
	}
	parsed, err := b.databases[name].Parse(s.SQL)
	if err == nil && b.expectRows != nil {
		err = checkCountable(parsed)
	}
	switch {
	case err != nil:
		return &RefusedError{Source: s.Source, Err: err}
	case len(parsed.Statements) == 0:
		b.Warnings = append(b.Warnings, s.Source+" holds no statement")
	case parsed.Dump && parsed.Has("USE"):
		b.Warnings = append(b.Warnings, s.Source+" has a USE, so its rows go to the database that it names, whichever resource "+name+" is")
	case !last && parsed.OnlySets():
		b.Warnings = append(b.Warnings, s.Source+" only changes settings, which end with it; put them in the script that needs them")
	}
	b.scripts = append(b.scripts, parsedScript{parsed, name, s.Source, last})
	return nil
}

// checkCountable refuses a script that would pass the check of its counts without meeting it.
func checkCountable(s sqlscript.Script) error {
	if len(s.Statements) == 0 {
		return errors.New("line 1: there are only comments, and so no rows to count")
	}
	return s.CheckCountable()
}

// Run runs the scripts in order, in one transaction of the cluster whose client
// file is at configPath. The transaction aborts unless it commits within the timeout.
func (b *Batch) Run(ctx context.Context, configPath string, timeout time.Duration) Result {
	cluster, err := client.Open(ctx, configPath)
	if err != nil {
		return classify("", err)
	}
	defer cluster.Close()
	r := run{Batch: b}
	err = cluster.Run(ctx, r.work, client.Timeout(timeout))
	return r.result(err)
}

// Close closes the databases.
func (b *Batch) Close() {
	for _, db := range slices.Backward(b.opened) {
		db.Close()
	}
}
