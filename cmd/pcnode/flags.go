package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

const defaultDir = "cluster"

func jsonFlag() cli.Flag {
	return &cli.BoolFlag{Name: "json", Usage: "print one JSON document on stdout", DisableDefaultText: true}
}

func configFlag(usage string) cli.Flag {
	return &cli.StringFlag{Name: "config", Usage: usage, EnvVars: []string{"PCNODE_CONFIG"}, TakesFile: true}
}

func reasonFlag() cli.Flag {
	return &cli.StringFlag{Name: "reason", Usage: "`TEXT` for the nodes' audit trail"}
}

func clientConfigFlag() cli.Flag { return configFlag("the cluster's client.toml `FILE`") }

// loadConfig loads --config. usual is the name of the file that the command usually
// takes, which an error gives as an example.
func loadConfig(c *cli.Context, usual string) (*config.File, error) {
	return loadConfigWith(c, usual, config.Load)
}

func loadConfigWith(c *cli.Context, usual string, load func(string) (*config.File, error)) (*config.File, error) {
	path := c.String("config")
	if path == "" {
		return nil, usageErrorf(c, "give --config or set PCNODE_CONFIG, for example to %s", filepath.Join(defaultDir, usual))
	}
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, &exitError{exitUsage, errors.New(path + ": no such file"), "`pcnode init` writes a new cluster's files."}
	case err == nil && info.IsDir():
		return nil, usageErrorf(c, "%s is a directory; --config takes a file, such as %s", path, filepath.Join(path, usual))
	}
	f, err := load(path)
	if err != nil {
		return nil, configError(err)
	}
	return f, nil
}

func logFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "log-level", Value: "info", Usage: "the lowest `LEVEL` to log: debug, info, warn or error", EnvVars: []string{"PCNODE_LOG_LEVEL"}},
		&cli.StringFlag{Name: "log-format", Value: "text", Usage: "the log's `FORMAT`: text or json", EnvVars: []string{"PCNODE_LOG_FORMAT"}},
	}
}

func newLogger(c *cli.Context) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(cmp.Or(c.String("log-level"), "info"))) != nil {
		return nil, usageErrorf(c, "%s is debug, info, warn or error, not %q", valueSource(c, "log-level"), c.String("log-level"))
	}
	options := &slog.HandlerOptions{Level: level}
	switch format := cmp.Or(c.String("log-format"), "text"); format {
	case "text":
		return slog.New(slog.NewTextHandler(c.App.ErrWriter, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(c.App.ErrWriter, options)), nil
	default:
		return nil, usageErrorf(c, "%s is text or json, not %q", valueSource(c, "log-format"), format)
	}
}

// valueSource names the flag, or the environment variable, that a value came from.
func valueSource(c *cli.Context, flag string) string {
	if variable := config.Variable(strings.ReplaceAll(flag, "-", "_")); c.String(flag) != "" && os.Getenv(variable) == c.String(flag) {
		return variable
	}
	return "--" + flag
}

// logFailure reports a server's failure in its log, which keeps a JSON log all JSON.
func logFailure(log *slog.Logger, err error) error {
	if err == nil {
		return nil
	}
	log.Error("cannot go on", "error", err)
	return &exitError{code: exitFailed}
}

func requireAdminKey(f *config.File) error {
	if !f.Keys.Has(credential.Admin) {
		return configError(fmt.Errorf("%s has no admin key; give %s", f.Path, config.AdminFile))
	}
	return nil
}
