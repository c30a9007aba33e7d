package mysql

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/resource/callerscript"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// race plays rounds, several at once, that each report a commit of their own key.
// It returns how many of them were not readable at that moment.
func (s *site) race(rounds int, round func(n int, key string) error) (lost int) {
	const players = 4
	var next, unreadable atomic.Int64
	var wg sync.WaitGroup
	for range players {
		wg.Go(func() {
			for n := int(next.Add(1)); n <= rounds && !s.t.Failed(); n = int(next.Add(1)) {
				key := fmt.Sprint("k", n)
				if err := round(n, key); err != nil {
					s.t.Errorf("round %d: %v", n, err)
				} else if !s.readable(key) {
					unreadable.Add(1)
				}
			}
		})
	}
	wg.Wait()
	return int(unreadable.Load())
}

func (s *site) readable(key string) (found bool) {
	if err := s.admin.QueryRow("SELECT COUNT(*) FROM "+s.name+".counters WHERE name = ?", key).Scan(&found); err != nil {
		s.t.Error(err)
	}
	return found
}

// naiveRound commits from a second connection as soon as the server lets it.
func (s *site) naiveRound(_ int, key string) error {
	ctx, id := s.t.Context(), "'"+key+"'"
	conn, err := s.pool.Conn(ctx)
	if err != nil {
		return err
	}
	c := caller{conn}
	if err := c.run([]string{"XA START " + id}, insert(key), []string{"XA END " + id, "XA PREPARE " + id}); err != nil {
		return err
	}
	go c.hangUp()
	for {
		if _, err := s.admin.ExecContext(ctx, "XA COMMIT "+id); number(err) != xaUnknownID {
			return err
		}
	}
}

// recoveryRound has three nodes go for a branch from before it is prepared, while
// its connection closes at some point after XA PREPARE, or its application commits
// it too. Whoever is told that it is finished, by Finish or by List, must be able to
// read it at once.
func (s *site) recoveryRound(nodes []*resource, n int, key string) error {
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	var acknowledged atomic.Int64
	believe := func(who string) error {
		if !s.readable(key) {
			return fmt.Errorf("%s showed a commit that is not there", who)
		}
		return nil
	}
	finished := func(err error) error {
		if err == nil {
			acknowledged.Add(1)
			return believe("Finish")
		}
		if errors.Is(err, rm.ErrNotPrepared) {
			return nil
		}
		return err
	}
	xid, work, err := s.dyingWork(ctx, n, key, finished)
	if err != nil {
		return err
	}
	var seen atomic.Bool
	errs := make([]error, len(nodes)+1)
	var wg sync.WaitGroup
	for i, node := range nodes {
		wg.Go(func() {
			for errs[i] == nil {
				wasPrepared := seen.Load()
				l, err := node.List(ctx)
				switch errs[i] = err; {
				case slices.Contains(l.Branches, xid):
					seen.Store(true)
					errs[i] = finished(node.Finish(ctx, xid, wire.Committed))
				case err == nil && wasPrepared:
					errs[i] = believe("List")
					return
				}
			}
		})
	}
	if errs[len(nodes)] = work(); errs[len(nodes)] != nil {
		cancel()
	}
	seen.Store(true)
	wg.Wait()
	if err := errors.Join(errs...); err != nil || acknowledged.Load() == 1 {
		return err
	}
	return fmt.Errorf("%d finishers were acknowledged", acknowledged.Load())
}

// dyingWork begins a branch, and returns the rest of its application's life.
func (s *site) dyingWork(ctx context.Context, n int, key string, finished func(error) error) (wire.XID, func() error, error) {
	xid := rmtest.NewXID()
	if n%5 == 0 {
		w, err := s.source.Begin(ctx, xid, long)
		if err == nil {
			_, err = s.source.Exec(ctx, oneBranch{w}, insert(key)[0])
		}
		return xid, func() error {
			// On a busy machine a node may take the application for frozen.
			if err := w.Prepare(ctx); err != nil {
				w.Release()
				return unless(disconnected(err), err)
			}
			return finished(w.Finish(ctx, wire.Committed))
		}, err
	}
	script, err := s.resource.Script(ctx, xid, long, callerscript.Options{})
	begin, prepare := script.Begin, script.Prepare
	if err != nil {
		return xid, nil, err
	}
	conn, err := s.pool.Conn(ctx)
	if err != nil {
		return xid, nil, err
	}
	c, at := caller{conn}, slices.IndexFunc(prepare, func(sql string) bool { return strings.Contains(sql, "XA PREPARE") })
	return xid, func() error {
		defer c.hangUp()
		err := c.run(prepare[at : at+1+n%(len(prepare)-at)])
		return unless(disconnected(err), err)
	}, c.run(begin, insert(key), prepare[:at])
}

func unless(excused bool, err error) error {
	if excused {
		return nil
	}
	return err
}

// recoveries adds a round for every four, in which the application lives.
func (s *site) recoveries(n int) {
	rounds := n + n/4
	nodes := []*resource{open(s.t, s.url), open(s.t, s.url), open(s.t, s.url)}
	lost := s.race(rounds, func(n int, key string) error { return s.recoveryRound(nodes, n, key) })
	if s.t.Failed() {
		return
	}
	// A commit that was lost comes back as a prepared branch.
	must(s.t, s.server.Restart(s.t.Context()))
	back, rows := len(s.list().Branches), text(s.t, s.pool.QueryRow("SELECT COUNT(*) FROM counters"))
	s.t.Logf("%d recoveries and %d races with the application: %d lost; after a crash %s rows, and %d branches came back", n, rounds-n, lost, rows, back)
	if lost > 0 || back > 0 || rows != fmt.Sprint(rounds) {
		s.t.Fail()
	}
}

func TestNoRecoveryLosesItsCommit(t *testing.T) { newSite(t).recoveries(200) }

func TestLongNoRecoveryLosesItsCommit(t *testing.T) {
	testenv.RequireLong(t)
	const rounds = 10_000
	t.Run("naive", func(t *testing.T) {
		s := siteOn(t, testenv.StartMariaDB(t), newName())
		s.admin.SetMaxIdleConns(8)
		lost := s.race(rounds, s.naiveRound)
		if t.Logf("%d recoveries: %d lost", rounds, lost); lost == 0 {
			t.Skip("this server or machine does not show the fault, so the next figure proves little")
		}
	})
	t.Run("ours", func(t *testing.T) {
		s := siteOn(t, testenv.StartMariaDB(t), newName())
		s.admin.SetMaxIdleConns(16)
		s.recoveries(rounds)
	})
}
