package main

import (
	"cmp"
	"fmt"
	"runtime"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/version"
)

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:  "version",
		Usage: "show this program's version and commit, and the versions of its protocol and store",
		Description: `Two programs can talk if their ranges of protocol versions overlap. A node
opens a store of its own format or an earlier one.

Example:
  pcnode version --json`,
		Flags:  []cli.Flag{jsonFlag()},
		Action: runVersion,
	}
}

// versionFlag is only for the help and for completion: withVersionCommand acts on it.
func versionFlag() cli.Flag {
	return &cli.BoolFlag{Name: "version", Usage: "show the version", DisableDefaultText: true}
}

// buildInfo is the JSON of version.
type buildInfo struct {
	Version        string `json:"version"`
	Commit         string `json:"commit,omitempty"`
	Protocol       uint32 `json:"protocol"`
	OldestProtocol uint32 `json:"oldest_protocol"`
	StoreFormat    int    `json:"store_format"`
	Go             string `json:"go"`
	Platform       string `json:"platform"`
}

func runVersion(c *cli.Context) error {
	b := buildInfo{
		Version: version.String(), Commit: version.Commit(),
		Protocol: transport.Cluster.Version, OldestProtocol: transport.Cluster.OldestVersion,
		StoreFormat: version.StoreFormat, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH,
	}
	if c.Bool("json") {
		return printJSON(c.App.Writer, b)
	}
	_, err := fmt.Fprintf(c.App.Writer, "pcnode %s\nprotocol %d (oldest %d), store format %d\n%s %s\ncommit %s\n",
		b.Version, b.Protocol, b.OldestProtocol, b.StoreFormat, b.Go, b.Platform,
		cmp.Or(b.Commit, "unknown: it was built outside a clone, or with -buildvcs=false"))
	return err
}
