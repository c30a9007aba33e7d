package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/wire"
)

func txCloseCommand() *cli.Command {
	return &cli.Command{
		Name:      "close",
		Usage:     "close a case that the nodes have left to an operator",
		ArgsUsage: "ID|XID",
		Description: `For a branch that is held, the nodes finish it with the outcome that you state. For a
committed branch that its database has lost, or whose database is gone for good, they
stop waiting for it; making its writes again is up to you. They log the request, and
refuse one that contradicts a known outcome or concerns an undecided transaction.
Exits with 1 if they refuse.

Example:
  pcnode tx close --config cluster/admin.toml --resource orders --as committed \
    --reason "billing has the payment" pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1`,
		Flags: []cli.Flag{
			configFlag("the cluster's admin.toml `FILE`"),
			&cli.StringFlag{Name: "resource", Usage: "the `NAME` of the resource that the transaction waits for"},
			&cli.StringFlag{Name: "as", Usage: "the transaction's `OUTCOME`: committed or aborted"},
			reasonFlag(),
			&cli.DurationFlag{Name: "wait", Value: 10 * time.Second, Usage: "the `DURATION` to wait for a held branch to be finished"},
			jsonFlag(),
		},
		Action: runTxClose,
	}
}

func runTxClose(c *cli.Context) error {
	outcomes := map[string]wire.Outcome{"committed": wire.Committed, "aborted": wire.Aborted}
	override := wire.Override{Resource: c.String("resource"), Outcome: outcomes[c.String("as")], Reason: strings.TrimSpace(c.String("reason"))}
	switch {
	case config.CheckName(override.Resource) != nil:
		return usageErrorf(c, "--resource must name the resource that the transaction waits for, as `pcnode tx list` shows it")
	case override.Outcome == wire.Undecided:
		return usageErrorf(c, "--as must be committed or aborted")
	case override.Reason == "" || len(override.Reason) > limit.Reason:
		return usageErrorf(c, "--reason must say why, in at most %d bytes", limit.Reason)
	case c.Duration("wait") < 0:
		return usageErrorf(c, "--wait must not be negative")
	}
	f, id, err := txOperands(c, config.AdminFile)
	if err != nil {
		return err
	}
	if err := requireAdminKey(f); err != nil {
		return err
	}
	override.Tx = id
	t, err := inspect.New(f.Nodes, f.Keys).Close(c.Context, override, c.Duration("wait"))
	if err != nil {
		return err
	}
	if !c.Bool("json") {
		fmt.Fprintf(c.App.Writer, "Closed as %v in resource %s.\n\n", override.Outcome, override.Resource)
	}
	return reportTransaction(c, t, f)
}
