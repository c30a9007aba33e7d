package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// ErrNotJoinable is the cause when the fault lies with the transaction's id.
var ErrNotJoinable = errors.New("the join token is refused")

// Join returns a part in a transaction that another process began. The id is untrusted, so
// Join refuses one whose branches the nodes would never finish, or whose record they would
// never forget. If the id is of an epoch that this agent has not heard of yet, it waits up
// to timeout for that news.
func (a *Agent) Join(ctx context.Context, timeout time.Duration, id wire.TxID) (t Txn, err error) {
	err = a.await(ctx, timeout, func() (permanent bool, err error) {
		s, now := a.session, a.now()
		t = a.handle(s.Join(now, id))
		switch members := s.Members(); {
		case id.Cluster != members.Cluster:
			return true, fmt.Errorf("%w: it is of cluster %v, and this client's is %v", ErrNotJoinable, id.Cluster, members.Cluster)
		case id.Epoch == 0 || !members.Owns(id):
			return false, fmt.Errorf("%w: it is of epoch %d, and the cluster is in epoch %d", ErrNotJoinable, id.Epoch, members.Epoch)
		case s.TooFarAhead(now, id):
			return true, fmt.Errorf("%w: its deadline is further ahead than the nodes allow", ErrNotJoinable)
		case t.state.Deadline() <= now:
			return true, fmt.Errorf("%w: it has expired: %w", ErrNotJoinable, context.DeadlineExceeded)
		}
		return false, nil
	})
	return t, err
}
