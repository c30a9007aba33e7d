package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A payment is one caller's transfer. It writes its account in resource a and in one other.
type payment struct {
	account, credits string

	done chan struct{}
	// These are set before done is closed.
	id, told, reason string
	err              error // a failure of the test itself, and not of the transfer
}

type payments []*payment

// These say how often the HTTP caller makes a request that gets no clear answer.
const (
	askOnce       = 1
	askUntilKnown = 20
)

// startPayments starts a transfer by each kind of caller, so that one fault meets them all.
// The HTTP caller's is the last.
func (f *failover) startPayments(asks int) payments {
	sdk, keeper := f.client(f.ClientConfig()), f.keeper
	start := func(account, credits string, pay func(context.Context, *payment) error) *payment {
		p, ctx := &payment{account: account, credits: credits, done: make(chan struct{})}, f.t.Context()
		go func() {
			defer close(p.done)
			p.err = pay(ctx, p)
		}()
		f.t.Cleanup(func() {
			f.setCommits(failCommits) // ends any delay
			<-p.done
		})
		return p
	}
	return payments{
		start("the SDK", "b", func(ctx context.Context, p *payment) error { return f.payWithSDK(ctx, sdk, p) }),
		start("a keeper", "kept", func(ctx context.Context, p *payment) error { return f.payWithSDK(ctx, keeper, p) }),
		start("exec", "b", f.payWithExec),
		start("an HTTP caller", "b", func(ctx context.Context, p *payment) error { return f.payOverHTTP(ctx, asks, p) }),
	}
}

func (f *failover) payWithSDK(ctx context.Context, c *client.Client, p *payment) error {
	var ledgers bank.Ledgers
	defer func() { ledgers.Close() }()
	for _, name := range []string{"a", p.credits} {
		ledger, err := bank.Open(ctx, config.Resource{Name: name, Value: f.appURL(name)}, f.table, 2)
		if err != nil {
			return err
		}
		ledgers = append(ledgers, ledger)
	}
	err := c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		p.id = tx.ID()
		return ledgers.Move(ctx, tx, p.account, 1)
	}, client.Timeout(transferTimeout))
	p.told, p.reason = bank.Outcome(err), fmt.Sprint(err)
	return nil
}

func (f *failover) insert(account string, value int) string {
	return fmt.Sprintf("INSERT INTO %s VALUES ('%s', %d)", f.table, account, value)
}

func (f *failover) payWithExec(ctx context.Context, p *payment) error {
	cmd := exec.CommandContext(ctx, pcnodetest.Binary(f.t), "exec", "--config", f.ClientConfig(), "--json",
		"--timeout", transferTimeout.String(), "a="+f.insert(p.account, -1), "b="+f.insert(p.account, 1))
	cmd.Env = append(os.Environ(), pcnodetest.RaceEnv)
	out, exitErr := cmd.Output()
	var printed struct{ ID, Outcome, Reason string }
	if err := json.Unmarshal(out, &printed); err != nil {
		return errors.Join(exitErr, err)
	}
	p.id, p.told, p.reason = printed.ID, printed.Outcome, printed.Reason
	return nil
}

// payOverHTTP asks for the commit as soon as each branch can be seen, as a caller does whose
// driver has given up on a PREPARE that still waits for a standby.
func (f *failover) payOverHTTP(ctx context.Context, asks int, p *payment) error {
	tx, err := f.post(askUntilKnown, "/v1/transactions", fmt.Sprintf(`{"resources":["a","b"],"timeout":%q}`, transferTimeout))
	if err != nil || tx.status != http.StatusCreated {
		return errors.Join(err, fmt.Errorf("the transaction did not begin: %s", tx.body))
	}
	p.id = tx.ID
	for i, b := range tx.Branches {
		if err := f.prepareUntilVisible(ctx, b, f.insert(p.account, 2*i-1)); err != nil {
			return err
		}
	}
	answer, err := f.post(asks, "/v1/transactions/"+tx.ID+"/commit", "")
	p.told, p.reason = answer.Outcome, answer.body
	return err
}

// post repeats a request that is answered with 503, as the API tells callers to.
func (f *failover) post(asks int, path, body string) (answer reply, err error) {
	for range asks {
		if answer, err = f.api.try(0, http.MethodPost, path, body); err != nil || answer.status != http.StatusServiceUnavailable {
			break
		}
	}
	return answer, err
}

func (f *failover) prepareUntilVisible(ctx context.Context, b httpBranch, work string) error {
	watcher, err := pgx.Connect(ctx, f.appURL(b.Resource))
	if err != nil {
		return err
	}
	defer watcher.Close(ctx)
	conn, err := pgx.Connect(ctx, f.appURL(b.Resource))
	if err != nil {
		return err
	}
	failed := make(chan error, 1)
	go func() {
		defer conn.Close(ctx)
		for _, statement := range slices.Concat(b.Begin, []string{work}, b.Prepare) {
			if _, err := conn.Exec(ctx, statement); err != nil {
				failed <- err
				return
			}
		}
	}()
	for visible := false; !visible; {
		select {
		case err := <-failed:
			return err
		case <-time.After(20 * time.Millisecond):
		}
		if err := watcher.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_prepared_xacts WHERE gid = $1)", b.XID).Scan(&visible); err != nil {
			return err
		}
	}
	return nil
}

func (p *payment) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// awaitTold waits until each caller has been told one of the outcomes.
func (f *failover) awaitTold(all payments, outcomes ...string) {
	f.t.Helper()
	for _, p := range all {
		pcnodetest.Eventually(f.t, p.account+" has an answer", p.ended)
		if p.err != nil || !slices.Contains(outcomes, p.told) {
			f.t.Fatalf("%s was told %q (%s), want one of %q: %v", p.account, p.told, p.reason, outcomes, p.err)
		}
	}
}

// payUntilDecided returns payments that are committed, and whose commits wait in the relays.
func (f *failover) payUntilDecided() payments {
	f.t.Helper()
	f.setCommits(delayCommits)
	all := f.startPayments(askUntilKnown)
	pcnodetest.Eventually(f.t, "every payment is decided", func() bool {
		xids := slices.Concat(f.apps.stoppedBranches(), f.sweepers.stoppedBranches())
		slices.Sort(xids)
		return len(slices.Compact(xids)) == len(all)
	})
	return all
}

// payInDoubt returns payments that are committed, and stay prepared on the primary until commits pass again.
func (f *failover) payInDoubt() payments {
	f.t.Helper()
	f.setCommits(failCommits)
	all := f.startPayments(askUntilKnown)
	f.awaitTold(all, "committed")
	return all
}

func (f *failover) isPrepared(p *payment) bool {
	f.t.Helper()
	return slices.ContainsFunc(f.preparedIn(p.credits), func(gid string) bool { return strings.HasPrefix(gid, p.id+".") })
}

// awaitAtomic waits until nothing is prepared. Each payment must then be in both of its
// databases or in neither, as its caller was told, and nothing may stay in doubt.
func (f *failover) awaitAtomic(all payments) {
	f.t.Helper()
	for _, resource := range []string{"a", "b", "kept"} {
		f.await("nothing is prepared in "+resource, func() bool { return len(f.preparedIn(resource)) == 0 })
	}
	for _, p := range all {
		debited, credited := slices.Contains(f.accountsIn("a"), p.account), slices.Contains(f.accountsIn(p.credits), p.account)
		if debited != credited || p.told == "committed" && !debited || p.told == "aborted" && debited {
			f.t.Errorf("%s was told %s: debited %v, credited %v", p.account, p.told, debited, credited)
		}
	}
	f.awaitNothingListed()
}
