package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestPostgreSQLWithAnHTTPService(t *testing.T) {
	testenv.RequirePostgres(t)
	must(t, startServers())
	database, service := strings.Repeat("d", limit.Name), strings.Repeat("s", limit.Name)
	r := newRigWith(t, localcluster.Options{
		Nodes: 3, Resources: []config.Resource{{Name: database, Value: servers[0].URL()}}, KV: []string{service}, Webhook: service,
	})
	c := r.client(r.ClientConfig())
	r.commits(c)
	prepared := func() int {
		xids, err := r.ledgers.Prepared(r.ctx())
		must(r.t, err)
		return len(xids)
	}
	for _, serviceToo := range []bool{false, true} {
		for _, s := range halts {
			timeout := never
			switch {
			case s.point == afterSomeVotes, s.point == bank.BeforePrepare, serviceToo && s.prepared < 2:
				continue
			case s.point == bank.BetweenPrepares:
				timeout = 3 * time.Second // nothing else frees the service's unprepared work
			}
			t.Run(fmt.Sprintf("killed %s, the service too: %v", s.point, serviceToo), func(t *testing.T) {
				teller, _ := r.in(t).teller(r.ClientConfig(), timeout, s.point)
				if got := prepared(); got != s.prepared {
					t.Fatalf("%d branches are prepared, want %d", got, s.prepared)
				}
				if serviceToo {
					r.KV(service).Process().Kill()
				}
				if teller.Kill(); serviceToo {
					must(t, r.KV(service).Restart(r.ctx()))
				}
				pcnodetest.Eventually(t, "nothing is prepared", func() bool { return prepared() == 0 })
				r.recoversTo(s.outcome)
			})
		}
	}
	t.Run("a deadlock", func(t *testing.T) { r.in(t).deadlock(c) })
}
