package script

import (
	"context"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/resource"
)

// A Batch is the scripts of one transaction, and the databases that they run on.
type Batch struct {
	scripts   []Script
	databases map[string]resource.SQL // by the resource's name
	opened    []resource.SQL          // the same, in the order in which they were opened
}

// A RefusedError says that a script may not run inside a transaction, for example
// because it has a COMMIT of its own.
type RefusedError struct {
	Source string // that of the script
	Err    error
}

func (e *RefusedError) Error() string { return e.Source + ", " + e.Err.Error() }

func (e *RefusedError) Unwrap() error { return e.Err }

// Open opens the scripts' databases and checks each script, without connecting.
// An error is a *RefusedError, or says what is wrong with a resource's configuration.
func Open(scripts []Script) (*Batch, error) {
	b := &Batch{scripts: scripts, databases: map[string]resource.SQL{}}
	for _, s := range scripts {
		if err := b.openAndCheck(s); err != nil {
			b.Close()
			return nil, err
		}
	}
	return b, nil
}

func (b *Batch) openAndCheck(s Script) error {
	name := s.Resource.Name
	if b.databases[name] == nil {
		db, err := resource.OpenConfigured(s.Resource, resource.OpenSQL)
		if err != nil {
			return err
		}
		b.databases[name] = db
		b.opened = append(b.opened, db)
	}
	if err := b.databases[name].Check(s.SQL); err != nil {
		return &RefusedError{Source: s.Source, Err: err}
	}
	return nil
}

// Run runs the scripts in order, in one transaction of the cluster whose client
// file is at configPath. The transaction aborts unless it commits within the timeout.
func (b *Batch) Run(ctx context.Context, configPath string, timeout time.Duration) Result {
	cluster, err := client.Open(ctx, configPath)
	if err != nil {
		return classify("", err)
	}
	defer cluster.Close()
	id := ""
	err = cluster.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		for _, s := range b.scripts {
			if err := b.databases[s.Resource.Name].Exec(ctx, tx, s.SQL); err != nil {
				return err
			}
		}
		return nil
	}, client.Timeout(timeout))
	return classify(id, err)
}

// Close closes the databases.
func (b *Batch) Close() {
	for _, db := range slices.Backward(b.opened) {
		db.Close()
	}
}
