package e2e

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/agent"
	"github.com/paxoscommit/paxoscommit/internal/transport"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

// No deadline is near, so each refusal must be the answer to its request.
func TestEachRefusalNamesItsLimit(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, time.Hour)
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

	_, err := s.move(c, client.Timeout(wire.MaxTimeout+time.Second))
	says("at most 24h", err)
	says("a timeout of 24h", refusal(func(m *wire.Phase2a) { m.Tx.TimeoutMs *= 25 }))
	says("a start 72h", refusal(func(m *wire.Phase2a) { m.Tx.StartMs += (wire.MaxLead + time.Hour).Milliseconds() }))
	says("limit of 190 branches", refusal(func(m *wire.Phase2a) { m.Votes = nullVotes("a", 200)[1:] }))

	var stores []*kv.Store
	for i := range wire.MaxBranches + 1 {
		store, err := kv.Open("a", s.KV("a").URL)
		must(t, err)
		stores = append(stores, store)
		t.Cleanup(func() { stores[i].Close() })
	}
	says("at most 64 branches", c.Run(s.ctx(), func(ctx context.Context, tx *client.Tx) (err error) {
		for i := 0; i < len(stores) && err == nil; i++ {
			_, err = tx.Enlist(ctx, stores[i])
		}
		return err
	}, client.Timeout(never)))

	for err = nil; err == nil; {
		var l line
		if l, err = s.dialAs(0, agent.NewIncarnation()); err == nil {
			go l.Pump(t.Context(), func([]wire.Message) {}) //nolint:errcheck // it ends with the test
		}
	}
	says(fmt.Sprintf("the limit of %d application connections", transport.MaxConns), err)
	s.moves(c)
	s.reconciles()
}
