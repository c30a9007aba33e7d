package main

import (
	"net"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvhook"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvserver"
)

func kvCommand() *cli.Command {
	return &cli.Command{
		Name:   "kv",
		Hidden: true,
		Usage:  "serve the built-in key-value resource",
		Description: `Its URL is kv://:SECRET@HOST:PORT, or with --webhook
http://:SECRET@HOST:PORT/paxos-commit.

Example:
  pcnode kv --dir accounts --listen 127.0.0.1:7450 --secret-file accounts.key`,
		Flags: append([]cli.Flag{
			&cli.StringFlag{Name: "dir", Usage: "the database's `DIRECTORY`"},
			&cli.StringFlag{Name: "listen", Usage: "the `HOST:PORT` to listen on"},
			&cli.StringFlag{Name: "secret-file", Usage: "the `FILE` that holds the secret", TakesFile: true},
			&cli.BoolFlag{Name: "webhook", Usage: "serve it as an HTTP service, by the webhook contract"},
		}, logFlags()...),
		Action: runKV,
	}
}

func runKV(c *cli.Context) error {
	for _, name := range []string{"dir", "listen", "secret-file"} {
		if c.String(name) == "" {
			return usageErrorf(c, "--%s is needed", name)
		}
	}
	if !credential.Loopback(c.String("listen")) {
		return usageErrorf(c, "--listen takes HOST:PORT on loopback, since this server has no TLS")
	}
	log, err := newLogger(c)
	if err != nil {
		return err
	}
	secret, err := credential.ReadSecret(c.String("secret-file"))
	if err != nil {
		return configError(err)
	}
	serve := kvserver.Serve
	if c.Bool("webhook") {
		serve = kvhook.Serve
	}
	l, err := net.Listen("tcp", c.String("listen"))
	if err == nil {
		err = serve(c.Context, l, c.String("dir"), secret, log)
	}
	return logFailure(log, err)
}
