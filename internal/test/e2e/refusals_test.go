package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

// No deadline is near, so each refusal must be the answer to its request.
func TestEachRefusalNamesItsLimit(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, time.Hour)
	var many []config.Resource
	for i := range wire.MaxBranches + 1 {
		many = append(many, config.Resource{Name: fmt.Sprint("r", i), Value: s.KV("a").URL})
	}
	s.addResources(many...)
	c := s.client(s.ClientConfig())
	says := func(want string, got any) {
		t.Helper()
		if err, failed := got.(error); !strings.Contains(fmt.Sprint(got), want) || failed && errors.Is(err, client.ErrUnknown) {
			t.Errorf("got %v, want %q", got, want)
		}
	}
	refusal := func(change func(*wire.Phase2a)) wire.Refusal {
		l := s.lineTo(0)
		m := wire.Phase2a{Tx: l.id(1, never), Epoch: 1, Votes: nullVotes("a", 1)}
		change(&m)
		refused, _ := among[wire.Refused](l.exchange(s.ctx(), m))
		return refused.Reason
	}

	_, err := s.move(c, client.Timeout(limit.Timeout+time.Second))
	says("at most 24h", err)
	says("a timeout of 24h", refusal(func(m *wire.Phase2a) { m.Tx.TimeoutMs *= 25 }))
	says("a start 72h", refusal(func(m *wire.Phase2a) { m.Tx.StartMs += (limit.Lead + time.Hour).Milliseconds() }))

	l := s.lineTo(0)
	crowded := l.id(1, never)
	for votes := range slices.Chunk(nullVotes("a", 200)[1:], 50) {
		l.Queue(wire.Phase2a{Tx: crowded, Epoch: 1, Votes: votes})
	}
	refused, _ := among[wire.Refused](l.exchange(s.ctx(), wire.Heartbeat{}))
	says("limit of 190 branches", refused.Reason)

	says("at most 64 branches", c.Run(s.ctx(), func(ctx context.Context, tx *client.Tx) error {
		for _, r := range many {
			server, err := kv.Open(r.Name, r.Value)
			must(t, err)
			t.Cleanup(func() { server.Close() })
			if _, err := tx.Enlist(ctx, server); err != nil {
				return err
			}
		}
		return nil
	}, client.Timeout(never)))

	var dialers errgroup.Group
	dialers.SetLimit(32)
	for range transport.MaxConns { // the client has one already
		dialers.Go(func() error {
			l, err := s.dialAs(0, 0)
			if err == nil {
				go l.Pump(t.Context(), func([]wire.Message) {}) //nolint:errcheck // it ends with the test
			}
			return err
		})
	}
	says(fmt.Sprintf("the limit of %d application connections", transport.MaxConns), dialers.Wait())
	s.moves(c)
	s.reconciles()
}
