package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/node"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
)

// softMemoryLimit makes the collector work harder in a burst, instead of letting
// the heap grow to twice what is in use.
const softMemoryLimit = 120 << 20

func serveCommand() *cli.Command {
	return &cli.Command{
		Name:  "serve",
		Usage: "run one node",
		Description: `Runs until SIGINT or SIGTERM, and logs to stderr. A new cluster forms once
all of its nodes have met; from then on a majority is enough. The environment
overrides the file: PCNODE_NAME, PCNODE_DATA_DIR, PCNODE_LISTEN and so on for each key.
Changes to [resources], and to the files that its file: values name, take effect
within seconds, or at once on SIGHUP.
Set OTEL_EXPORTER_OTLP_ENDPOINT to export metrics and traces.

Example:
  pcnode serve --config cluster/n1.toml`,
		Flags: append([]cli.Flag{
			configFlag("the node's `FILE`"),
			&cli.BoolFlag{Name: "join", Usage: "with an empty store, wait for 'pcnode member add' or 'replace', and form no cluster"},
			&cli.StringFlag{Name: "crash-at", Hidden: true, Usage: "die on reaching `POINT[:N]`"},
			&cli.StringFlag{Name: "pretend", Hidden: true, Usage: "believe what the file in `DIR` with the node's name says of the clock and the disk"},
			cpuProfileFlag(),
		}, logFlags()...),
		Action: profiled(runServe),
	}
}

// catchHangups keeps SIGHUP from ending the process, until it exits. One that comes before the
// channel is read waits there.
func catchHangups() <-chan os.Signal {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return hangups
}

func runServe(c *cli.Context) error {
	hangups := catchHangups()
	log, err := newLogger(c)
	if err != nil {
		return err
	}
	f, err := loadConfigWith(c, "n1.toml", config.LoadToServe)
	if err != nil {
		return err
	}
	if f.Name == "" {
		own := config.NodeFile(filepath.Dir(f.Path), f.Nodes[0].Name)
		return &exitError{exitUsage, fmt.Errorf("%s is not a node's file: it has no name", f.Path), "Try: pcnode serve --config " + shellWord(own)}
	}
	if c.IsSet("crash-at") {
		if err := crashpoint.Arm(c.String("crash-at")); err != nil {
			return usageErrorf(c, "--crash-at: %w", err)
		}
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(softMemoryLimit)
	}
	go f.Keys.Watch(c.Context, log)
	cfg := nodeConfig(f)
	cfg.Log = log
	cfg.Join = cfg.Join || c.Bool("join")
	cfg.Pretend = c.String("pretend")
	cfg.Reload = hangups
	cfg.Export = telemetry.ExportNode(f.Name, func(err error) { log.Warn("cannot export telemetry as asked", "error", err) })
	defer cfg.Export.Close()
	err = node.Run(c.Context, cfg)
	if _, wrong := errors.AsType[node.ResourceError](err); wrong {
		return configError(err)
	}
	return logFailure(log, err)
}

func nodeConfig(f *config.File) node.Config {
	cfg := node.Config{
		Name:         f.Name,
		DataDir:      f.DataDir,
		Listen:       f.Listen,
		GossipListen: f.GossipListen,
		HTTPListen:   f.HTTPListen,
		Keys:         f.Keys,
		Retention:    f.Retention,
		Join:         f.Join,
		Resources:    f.Resources,
		File:         f,
	}
	for _, n := range f.Nodes {
		cfg.Peers = append(cfg.Peers, node.Peer{Name: n.Name, Address: n.Address, Gossip: n.Gossip})
	}
	return cfg
}
