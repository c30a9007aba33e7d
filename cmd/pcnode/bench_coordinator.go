package main

import (
	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/twopc/coordinator"
)

func coordinatorCommand() *cli.Command {
	return &cli.Command{
		Name:   "coordinator",
		Hidden: true,
		Usage:  "be the plain 2PC coordinator that the benchmark and the demo compare with",
		Description: `It takes the token and the resources from a cluster's file, and needs no node.

Example:
  pcnode coordinator --config cluster/client.toml --dir log --listen 127.0.0.1:7460 --metrics-listen 127.0.0.1:7461`,
		Flags: append([]cli.Flag{
			clientConfigFlag(),
			&cli.StringFlag{Name: "dir", Usage: "the log's `DIRECTORY`"},
			&cli.StringFlag{Name: "listen", Usage: "the `HOST:PORT` for applications"},
			&cli.StringFlag{Name: "metrics-listen", Usage: "the `HOST:PORT` for its counters"},
			cpuProfileFlag(),
		}, logFlags()...),
		Action: profiled(runCoordinator),
	}
}

func runCoordinator(c *cli.Context) error {
	cfg := coordinator.Config{Dir: c.String("dir"), Listen: c.String("listen"), MetricsListen: c.String("metrics-listen")}
	if cfg.Dir == "" || cfg.Listen == "" || cfg.MetricsListen == "" {
		return usageErrorf(c, "--dir, --listen and --metrics-listen are needed")
	}
	if !credential.Loopback(cfg.Listen) || !credential.Loopback(cfg.MetricsListen) {
		return usageErrorf(c, "--listen and --metrics-listen take HOST:PORT on loopback, since this server has no TLS")
	}
	f, err := loadConfig(c, config.ClientFile)
	if err != nil {
		return err
	}
	if cfg.Log, err = newLogger(c); err != nil {
		return err
	}
	if cfg.Resources, err = resource.OpenAll(f.Resources); err != nil {
		return configError(err)
	}
	defer resource.CloseAll(cfg.Resources)
	cfg.Token = f.Token
	return logFailure(cfg.Log, coordinator.Run(c.Context, cfg))
}
