package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// hangUpTimeout bounds the orderly closing of a connection to a server that may be gone.
const hangUpTimeout = time.Second

// A primary is the server that a resource uses. Each has a pool of its own, so that
// connections to an earlier primary can neither answer for it nor use up its pool.
type primary struct {
	foundPrimary
	chosen time.Time
	pool   *pgxpool.Pool
	finder *finder
	// life ends when another server is found to have taken this one's place.
	life    context.Context
	replace context.CancelFunc
}

// run runs a task on one of the server's connections. lost says that the task failed because
// no connection could be made, the connection closed, or the server was replaced.
func (p *primary) run(ctx context.Context, do task) (lost bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()
	lease, err := p.pool.Acquire(ctx)
	if err != nil {
		return disconnected(err), withoutFalseAttempts(err)
	}
	c := lease.Conn().PgConn()
	err = do(ctx, c)
	lost = c.IsClosed() || p.life.Err() != nil
	if c.IsClosed() {
		// The pool would count the connection against its limit until the server hangs up,
		// so it is taken out of the pool. The task starts before that, while the lease still
		// keeps the finder from closing, so that closing the finder waits for the task too.
		p.finder.tasks.Go(func() { hangUp(c) })
		lease.Hijack()
	} else {
		lease.Release()
	}
	replaced := p.life.Err() != nil && p.finder.life.Err() == nil
	if replaced && errors.Is(err, context.Canceled) {
		err = errServerChanged
	}
	return lost && err != nil, err
}

// hangUp gives pgx time to cancel what the backend waits for. A pooler passes that request on
// only while the connection is open.
func hangUp(c *pgconn.PgConn) {
	select {
	case <-c.CleanupDone():
	case <-time.After(hangUpTimeout):
	}
	_ = c.Conn().Close()
}
