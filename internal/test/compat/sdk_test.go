package compat

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Each SDK meets the release's nodes, this build's, and both mixtures of the two. Resource a
// is PostgreSQL and b is MariaDB.
func TestEitherSDKWorksWithEitherNodes(t *testing.T) {
	t.Parallel()
	release, current := previousRelease(t), thisBuild(t)
	for upgraded := range nodes + 1 {
		t.Run(fmt.Sprintf("%d of %d nodes upgraded", upgraded, nodes), func(t *testing.T) {
			t.Parallel()
			databases := []config.Resource{{Name: "a", Value: newPostgres(t)}, {Name: "b", Value: newMariaDB(t)}, {Name: "kept", Value: newPostgres(t)}}
			c := startCluster(t, release, databases[:2], databases)
			for i := range upgraded {
				c.upgrade(i, current, false)
			}
			// A node of the release would go on accepting a token that has been revoked.
			if upgraded < nodes {
				refused := func(r struct{ Error string }) bool { return strings.Contains(r.Error, "knows only the shared token") }
				answers(c, current, refused, "app", "revoke", "--shared-token", "--config", c.AdminConfig())
			}
			for _, pair := range [][2]build{{release, current}, {current, release}} {
				sdk, other := pair[0], pair[1]
				t.Logf("the SDK of %s", sdk.name)
				s := c.startService(sdk, "b")
				c.commitsAndAborts(s)
				c.isJoined(s, other)
				c.isJoinedByAKeeper(s, other)
				c.isKilled(sdk)
				c.exec(sdk)
				answers(c, sdk, diagnosis.passed, "doctor")
				c.audit(sdk)
			}
			if upgraded == nodes-1 {
				c.outlastsTheSharedToken(upgraded, release, current)
			}
		})
	}
}

// outlastsTheSharedToken turns that token off while node i, which is of the release, is down. The
// node then comes back and still takes the token, but can begin no transaction with it.
func (c *cluster) outlastsTheSharedToken(i int, release, current build) {
	c.t.Helper()
	f, err := config.Load(c.ClientConfig())
	must(c.t, err)
	begin := func() (status int) {
		response, err := f.Keys.As(credential.Application).HTTPClient().Post(f.URL(c.Entry(i))+"/v1/transactions", "", strings.NewReader(`{"resources":["a"]}`))
		if err != nil {
			return 0
		}
		response.Body.Close()
		return response.StatusCode
	}
	pcnodetest.Eventually(c.t, "the token works", func() bool { return begin() == http.StatusCreated })
	c.Node(i).Kill()
	type listing struct {
		On *bool `json:"shared_token"`
	}
	answers(c, current, func(l listing) bool { return l.On != nil && !*l.On }, "app", "revoke", "--shared-token", "--config", c.AdminConfig())
	must(c.t, errors.Join(os.Remove(c.link), os.Symlink(release.pcnode, c.link), c.Restart(i)))
	pcnodetest.Eventually(c.t, "another node refuses its gateway", func() bool {
		log, err := os.ReadFile(c.LogPath(0))
		return err == nil && strings.Contains(string(log), "still accepts the shared token")
	})
	if status := begin(); status != http.StatusServiceUnavailable {
		c.t.Errorf("a begin at the old node gave status %d", status)
	}
}

// A diagnosis is what `doctor` prints.
type diagnosis struct {
	Failures int
	Findings []struct{ Level, Subject, Message string }
}

func (d diagnosis) passed() bool { return d.Failures == 0 && len(d.Findings) > 0 }

func refuse(string) bool { return false }

// killJoiner returns a plan in which the joiner dies before the commit or the abort. A join
// returns before its vote has arrived, so the kill waits until a majority holds that.
func (c *cluster) killJoiner(joiner *service, outcome string) plan {
	f, err := config.Load(c.ClientConfig())
	must(c.t, err)
	ctx, cluster := c.ctx(), inspect.New(f.Nodes, f.Keys)
	accepted := func(in inspect.Instance) bool {
		return len(slices.DeleteFunc(in.Votes, func(v inspect.Vote) bool { return v.Value != "prepared" })) > nodes/2
	}
	return plan{via: joiner, confirm: func(text string) bool {
		id, err := wire.ParseTxID(text)
		for err == nil {
			var tx inspect.Transaction
			if tx, err = cluster.Show(ctx, id); slices.ContainsFunc(tx.Instances, accepted) {
				joiner.Kill()
				return outcome == committed
			}
			time.Sleep(20 * time.Millisecond)
			err = cmp.Or(err, ctx.Err())
		}
		c.t.Errorf("the nodes never showed the joiner's vote: %v", err)
		return false
	}}
}

// refused checks that a transfer aborts because the application wanted it to.
func (s *service) refused(p plan) {
	s.c.t.Helper()
	if r := s.ends(aborted, p); !strings.Contains(r.Error, "409 Conflict") {
		s.c.t.Fatalf("the transfer aborted for another reason: %s", r.Error)
	}
}

func (c *cluster) commitsAndAborts(s *service) {
	s.ends(committed, plan{})
	s.refused(plan{confirm: refuse})
}

// isJoined passes join tokens and receipts between the two SDKs.
func (c *cluster) isJoined(s *service, sdk build) {
	joiner := c.startService(sdk, "b")
	s.ends(committed, plan{via: joiner})
	s.refused(plan{via: joiner, confirm: refuse})
	// The nodes finish the branch of a service that dies once it has voted.
	s.ends(committed, c.killJoiner(joiner, committed))
}

// isJoinedByAKeeper leaves a commit and an abort in a database that only the joiner can
// reach. Its next start must learn each outcome from the nodes.
func (c *cluster) isJoinedByAKeeper(s *service, sdk build) {
	keeper := c.startService(sdk, "kept", "-keep")
	s.ends(committed, plan{via: keeper})
	for _, outcome := range []string{committed, aborted} {
		r := s.ends(outcome, c.killJoiner(keeper, outcome))
		if !slices.Contains(c.book.prepared(), r.ID) {
			c.t.Fatalf("%s has no branch left prepared", r.ID)
		}
		keeper = c.startService(sdk, "kept", "-keep")
	}
	// The keeper must also tell the nodes that the commit is finished, so it outlasts an audit.
	c.audit(sdk)
	keeper.Kill()
}

func (c *cluster) isKilled(sdk build) {
	c.halt(sdk, "b", bank.BetweenPrepares).kill(aborted)
	c.halt(sdk, "b", bank.BeforeVotes).kill(aborted)
	c.halt(sdk, "b", bank.AfterDecision).kill(committed)
	c.halt(sdk, "b", bank.BetweenCommits).kill(committed)
}
