package e2e

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// deadlock is for a cycle that the nodes cannot see. The transaction with the earlier deadline
// waits in each resource in turn.
func (r *rig) deadlock(c *client.Client) {
	for first := range 2 {
		mine, theirs := r.ledgers[first], r.ledgers[1-first]
		patient, err := c.Begin(r.ctx(), client.Timeout(never))
		must(r.t, err)
		must(r.t, theirs.Add(r.ctx(), patient, account, 0))
		waited, waitCtx := make(chan error, 1), r.ctx()
		err = c.Run(r.ctx(), func(ctx context.Context, tx *client.Tx) error {
			err := mine.Add(ctx, tx, account, 5)
			go func() { waited <- mine.Add(waitCtx, patient, account, 0) }()
			if err != nil {
				return err
			}
			return theirs.Add(ctx, tx, account, -5)
		}, client.Timeout(500*time.Millisecond))
		if !errors.Is(err, client.ErrAborted) || !errors.Is(err, context.DeadlineExceeded) || strings.Count(err.Error(), "deadlock") != 1 {
			r.t.Errorf("the deadlock ended with: %v", err)
		}
		must(r.t, <-waited)
		must(r.t, patient.Commit(r.ctx()))
		r.audit()
	}
}

// logged returns the lines of the first node's log that hold the text.
func (r *rig) logged(text string) []string {
	log, err := os.ReadFile(r.LogPath(0))
	must(r.t, err)
	return slices.DeleteFunc(strings.Split(string(log), "\n"), func(line string) bool { return !strings.Contains(line, text) })
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

// hangingUp returns an address that closes every connection, and their count.
func hangingUp(t *testing.T) (string, *atomic.Int64) {
	l, tries := listen(t), new(atomic.Int64)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			conn.Close()
			tries.Add(1)
		}
	}()
	return l.Addr().String(), tries
}

func TestFailingResourcesAreNamedOnceAndDelayNoOther(t *testing.T) {
	const password = "a-password-of-some-length"
	r := newRig(t, 1)
	unfit := testenv.StartPostgresWith(t, dbserver.PostgresOptions{Settings: map[string]string{"max_prepared_transactions": "0"}})
	failing, tries := []config.Resource{{Name: "unfit", Value: unfit.URL()}}, map[string]*atomic.Int64{}
	silent := listen(t).Addr().String()
	for _, scheme := range []string{"postgres", "kv", "http"} {
		var down string
		down, tries["down-"+scheme] = hangingUp(t)
		failing = append(failing,
			config.Resource{Name: "down-" + scheme, Value: scheme + "://:" + password + "@" + down},
			config.Resource{Name: "silent-" + scheme, Value: scheme + "://:" + password + "@" + silent})
	}
	must(t, localcluster.Edit(r.NodeConfig(0), func(f *config.File) { f.Resources = append(f.Resources, failing...) }))

	// A whole recovery fits in the node's first calls to the silent ones, unless the machine is busy.
	for attempt := 0; attempt == 0 || len(r.logged("silent-")) > 0; attempt++ {
		if attempt == 5 {
			t.Fatal("each recovery waited for the silent resources")
		}
		teller, _ := r.teller(r.ClientConfig(), never, bank.AfterDecision)
		r.Node(0).Kill()
		teller.Kill()
		must(t, os.Truncate(r.LogPath(0), 0))
		r.revive()
		pcnodetest.Eventually(t, "nothing is prepared", func() bool { return len(r.prepared(0, 1)) == 0 })
		r.moved++
		r.audit()
	}

	// No kind connects as often as this in one listing.
	const several = 5
	for name, count := range tries {
		pcnodetest.Eventually(t, name+" is logged", func() bool { return len(r.logged(name)) > 0 })
		count.Store(0)
	}
	for name, count := range tries {
		pcnodetest.Eventually(t, name+" is tried again", func() bool { return count.Load() >= several })
		if lines := r.logged(name); len(lines) != 1 {
			t.Errorf("%s is logged %d times: %q", name, len(lines), lines)
		}
	}
	fix := "max_prepared_transactions is 0: run ALTER SYSTEM"
	pcnodetest.Eventually(t, "the wrong setting is logged", func() bool { return len(r.logged(fix)) > 0 })
	if lines := r.logged(fix); len(lines) != 1 || !strings.Contains(lines[0], "unfit") || len(r.logged(password)) > 0 {
		t.Errorf("the wrong setting is logged as %q, and the password in %q", lines, r.logged(password))
	}
}
