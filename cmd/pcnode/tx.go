package main

import (
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/inspect"
	"github.com/paxoscommit/paxoscommit/wire"
)

func anyConfigFlag() cli.Flag {
	return configFlag("any `FILE` of the cluster: client.toml, admin.toml or a node's")
}

func txCommand() *cli.Command {
	return &cli.Command{
		Name:  "tx",
		Usage: "see what is in doubt and why, run a recovery, and close a case",
		Description: `Example:
  pcnode tx list --config cluster/client.toml`,
		Subcommands: []*cli.Command{{
			Name:  "list",
			Usage: "show what is in doubt, what it waits for, and who waits for whose locks",
			Description: `A transaction is in doubt if a branch has been prepared for over a second, or it is
left to the nodes and not finished. Without a majority, it shows what the other
nodes know and exits with 1.

Example:
  pcnode tx list --config cluster/client.toml`,
			Flags:  []cli.Flag{anyConfigFlag(), &cli.IntFlag{Name: "limit", Value: 100, Usage: "show the oldest `N`, at most 1000"}, jsonFlag()},
			Action: runTxList,
		}, {
			Name:      "show",
			Usage:     "show a transaction's outcome, its branches, and each acceptor's ballots and values",
			ArgsUsage: "ID|XID",
			Description: `Takes a transaction's id, or a branch's xid from pg_prepared_xacts or XA RECOVER. It
changes nothing. Exits with 3 if too few nodes answer to tell the outcome.

Example:
  pcnode tx show --config cluster/client.toml pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1.2`,
			Flags:  []cli.Flag{anyConfigFlag(), jsonFlag()},
			Action: runTxShow,
		}, {
			Name:      "resolve",
			Usage:     "run a recovery now, which aborts a transaction that is still undecided",
			ArgsUsage: "ID|XID",
			Description: `The nodes establish the outcome and finish the branches. Nothing can force an outcome:
what has committed stays committed, and what is undecided may abort, even if its
application is still at work. Exits with 0 if it committed, 1 if it aborted, and 3 if
the outcome is unknown or forgotten. The nodes log who has asked, and tell the application.

Example:
  pcnode tx resolve --config cluster/client.toml pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1`,
			Flags: []cli.Flag{
				anyConfigFlag(),
				&cli.DurationFlag{Name: "wait", Value: 10 * time.Second, Usage: "the `DURATION` to wait for the outcome and the branches"},
				reasonFlag(),
				jsonFlag(),
			},
			Action: runTxResolve,
		}, txCloseCommand()},
	}
}

func runTxList(c *cli.Context) error {
	if limit := c.Int("limit"); limit < 1 || limit > inspect.MaxDoubts {
		return usageErrorf(c, "--limit must be from 1 to %d", inspect.MaxDoubts)
	}
	f, err := loadConfig(c, config.ClientFile)
	if err != nil {
		return err
	}
	cluster := inspect.New(f.Nodes, f.Keys)
	waits := make(chan inspect.LockWaits, 1)
	go func() { waits <- cluster.LockWaits(c.Context) }()
	o := cluster.Glance(c.Context, c.Int("limit"))
	if c.Bool("json") {
		err = printJSON(c.App.Writer, struct {
			inspect.Doubts
			inspect.LockWaits
		}{o.Doubts, <-waits})
	} else if err = printDoubts(c.App.Writer, o.Doubts, f); err == nil {
		err = printLockWaits(c.App.Writer, <-waits)
	}
	if err != nil || o.HasMajority {
		return err
	}
	return &exitError{code: exitFailed, hint: startHint(f, o.Status)}
}

func runTxShow(c *cli.Context) error {
	f, id, err := txOperands(c, config.ClientFile)
	if err != nil {
		return err
	}
	t, err := inspect.New(f.Nodes, f.Keys).Show(c.Context, id)
	if err != nil {
		return err
	}
	if err := reportTransaction(c, t, f); err != nil || t.Outcome != inspect.Unknown {
		return err
	}
	return &exitError{code: exitUnknown}
}

func runTxResolve(c *cli.Context) error {
	if c.Duration("wait") < 0 {
		return usageErrorf(c, "--wait must not be negative")
	}
	f, id, err := txOperands(c, config.ClientFile)
	if err != nil {
		return err
	}
	t, err := inspect.New(f.Nodes, f.Keys).Resolve(c.Context, id, c.String("reason"), c.Duration("wait"))
	if err != nil {
		return err
	}
	switch err := reportTransaction(c, t, f); {
	case err != nil || t.Outcome == inspect.Committed:
		return err
	case t.Outcome == inspect.Aborted:
		return &exitError{code: exitFailed}
	default:
		return &exitError{code: exitUnknown}
	}
}

// txOperands loads the configuration and parses the transaction's id. It joins the
// arguments first, because a shell splits a pasted xid that holds a space.
func txOperands(c *cli.Context, usualFile string) (*config.File, wire.TxID, error) {
	if !c.Args().Present() {
		return nil, wire.TxID{}, usageErrorf(c, "give a transaction's id or a branch's xid")
	}
	text := strings.Join(c.Args().Slice(), " ")
	if strings.Count(" "+text, " pc-") > 1 {
		return nil, wire.TxID{}, usageErrorf(c, "give one transaction at a time")
	}
	id, err := inspect.ParseID(text)
	if err != nil {
		return nil, id, usageErrorf(c, "%v", err)
	}
	f, err := loadConfig(c, usualFile)
	return f, id, err
}

func reportTransaction(c *cli.Context, t inspect.Transaction, f *config.File) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, t)
	}
	return printTransaction(c.App.Writer, t, f)
}
