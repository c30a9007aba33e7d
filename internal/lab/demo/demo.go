// Package demo shows the product on real processes. Every figure and name that it
// prints is measured, or read from a node's log.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
)

const (
	account = "balance"
	opening = 1000
)

// A Report holds what the demo measured.
type Report struct {
	Transaction  string  `json:"transaction"`
	Outcome      string  `json:"outcome"`
	RecoveredBy  string  `json:"recovered_by"`
	LocksFreedMs float64 `json:"locks_freed_ms"`
	Balances     []int64 `json:"balances"`
	Total        int64   `json:"total"`
	Prepared     int     `json:"prepared"`

	TwoPhase TwoPhaseReport `json:"two_phase_commit"`
}

type demo struct {
	binary  string
	dir     string
	story   io.Writer
	cluster *localcluster.Cluster
	ledgers bank.Ledgers
	client  *client.Client
	moved   int64
	report  Report
}

// Run tells the story as it happens, and leaves no process or file behind.
func Run(ctx context.Context, binary string, story io.Writer) (Report, error) {
	dir, err := os.MkdirTemp("", "pcnode-demo-")
	if err != nil {
		return Report{}, err
	}
	d := &demo{binary: binary, dir: dir, story: story}
	err = errors.Join(perform(ctx,
		act{"starting the cluster", d.start},
		act{"opening the account", d.open},
		act{"transfers with every node", d.trade},
		act{"the crash", d.crash},
		act{"transfers after the crash", d.trade},
		act{"the crash of two-phase commit", d.block},
		act{"the audit", d.audit},
	), d.stop())
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if err := errors.Join(err, os.RemoveAll(dir)); err != nil {
		return Report{}, err
	}
	d.say("Stopped every process and removed the files.")
	return d.report, nil
}

func (d *demo) start(ctx context.Context) (err error) {
	d.cluster, err = localcluster.Start(ctx, localcluster.Options{Binary: d.binary, Dir: d.dir, Nodes: 3, KV: []string{"checking", "savings"}})
	if err != nil {
		return err
	}
	if d.ledgers, err = bank.OpenAll(ctx, d.cluster.ClientConfig(), "", 1); err != nil {
		return err
	}
	d.client, err = client.Open(ctx, d.cluster.ClientConfig())
	return err
}

// stop undoes as much as start did.
func (d *demo) stop() error {
	if d.client != nil {
		d.client.Close()
	}
	d.ledgers.Close()
	if d.cluster == nil {
		return nil
	}
	return d.cluster.Close()
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.story, format+"\n", args...) }

func (d *demo) open(ctx context.Context) error {
	var nodes []string
	for i := range d.cluster.Len() {
		nodes = append(nodes, fmt.Sprintf("%s (pid %d)", d.cluster.Entry(i).Name, d.cluster.Node(i).Pid()))
	}
	d.say("Started %s and two resources.", strings.Join(nodes, ", "))
	err := d.client.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return d.ledgers[0].Add(ctx, tx, account, opening) })
	if err == nil {
		d.say("Put %d into %s.", opening, d.ledgers[0].Name())
	}
	return err
}

func (d *demo) trade(ctx context.Context) error {
	transfers, each, err := timeTransfers(func() error {
		return d.client.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return d.ledgers.Move(ctx, tx, account, 1) })
	})
	if err != nil {
		return err
	}
	d.moved += int64(transfers)
	d.say("With %d nodes up, moved 1 from %s to %s %d times: %.1f ms a commit.",
		d.cluster.Status(ctx).Up(), d.ledgers[0].Name(), d.ledgers[1].Name(), transfers, milliseconds(each))
	return nil
}

// audit reads the balances from the resources, and does not rely on what the nodes say.
func (d *demo) audit(ctx context.Context) error {
	balances, err := d.ledgers.Sums(ctx, account)
	if err != nil {
		return err
	}
	prepared, err := d.ledgers.Prepared(ctx)
	if err != nil {
		return err
	}
	d.report.Balances = balances
	d.report.Total = balances[0] + balances[1]
	d.report.Prepared = len(prepared)
	d.say("Audit: %s %d + %s %d = %d, and %d branches are prepared.",
		d.ledgers[0].Name(), balances[0], d.ledgers[1].Name(), balances[1], d.report.Total, len(prepared))
	if d.report.Total != opening || balances[1] != d.moved || len(prepared) > 0 {
		return fmt.Errorf("it should be %d + %d, with nothing prepared", opening-d.moved, d.moved)
	}
	return nil
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
