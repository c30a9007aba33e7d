package branchset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// stragglerGrace is how long the other branches of a batch may go on once one has failed.
// Stopping a statement costs its connection, so it is done only to one that seems to wait.
const stragglerGrace = 50 * time.Millisecond

// A Statement is one of a batch, and the database to run it in.
type Statement struct {
	Source rm.Source
	sqlconn.Statement
}

// A batcher runs statements that are all of its work. It may prepare too, if it is allowed to.
type batcher interface {
	RunBatch(ctx context.Context, batch []sqlconn.Statement, mayPrepare bool) (prepared bool, err error)
}

// Queue begins a branch for each source of a batch, and leaves the statements for Prepare or
// CommitDirectly to send. It takes the connections in the order of the sources' names, so that
// batches cannot fill one pool each and wait for the other's. It is for one goroutine.
func (s *Set) Queue(ctx context.Context, batch []Statement) error {
	batch = slices.Clone(batch)
	for i := range batch {
		batch[i].Number = i + 1
		if batch[i].Source == nil {
			return fmt.Errorf("statement %d names no database", i+1)
		}
	}
	slices.SortStableFunc(batch, func(a, b Statement) int { return cmp.Compare(a.Source.Name(), b.Source.Name()) })
	for _, statement := range batch {
		b, err := s.enlist(ctx, statement.Source)
		if err != nil {
			return err
		}
		if _, ok := b.work.(batcher); !ok {
			return b.wrap("batch", errors.New("it does not run SQL"))
		}
		b.batch = append(b.batch, statement.Statement)
	}
	return nil
}

func (b *branch) batchWrites() bool {
	return slices.ContainsFunc(b.batch, func(s sqlconn.Statement) bool { return sqlscript.Writes(s.SQL) })
}

// runBatches sends the queued statements to all databases at once, and returns the first failure.
func (s *Set) runBatches(ctx context.Context, mayPrepare bool) (failure error) {
	if !slices.ContainsFunc(s.branches, func(b *branch) bool { return b.batch != nil }) {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var first sync.Once
	s.inParallel(func(_ int, b *branch) {
		if b.batch == nil {
			return
		}
		span := s.Span.Prepare(ctx, b.source.Name(), wire.XID{Tx: s.ID, Branch: b.id})
		prepared, err := b.work.(batcher).RunBatch(span.Into(ctx), b.batch, mayPrepare)
		span.End(err)
		b.batch = nil
		if prepared {
			b.stage = stagePrepared
		}
		if err != nil {
			first.Do(func() {
				failure = b.wrap("batch", err)
				time.AfterFunc(stragglerGrace, cancel)
			})
		}
	})
	return failure
}
