package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// hangUpTimeout bounds the goodbye to a server that may be gone.
const hangUpTimeout = time.Second

// A primary is a server in use, with connections of its own, so that those to
// an earlier one neither answer in its name nor take up its places.
type primary struct {
	foundPrimary
	chosen time.Time
	pool   *pgxpool.Pool
	finder *finder
	// life ends when another server is found to have taken this one's place.
	life    context.Context
	replace context.CancelFunc
}

// run runs a task on one of the server's connections. lost says that it failed for want of one.
func (p *primary) run(ctx context.Context, do task) (lost bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()
	lease, err := p.pool.Acquire(ctx)
	if err != nil {
		return disconnected(err), err
	}
	c := lease.Conn().PgConn()
	err = do(ctx, c)
	if lost = c.IsClosed() || p.life.Err() != nil; !c.IsClosed() {
		lease.Release()
	} else {
		// The pool would keep the place taken while it waits for the server to hang up.
		// It counts as in use until then, so closing the finder waits for this goodbye.
		p.finder.tasks.Go(func() { hangUp(c) })
		lease.Hijack()
	}
	if err != nil && p.life.Err() != nil && p.finder.life.Err() == nil && errors.Is(err, context.Canceled) {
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
