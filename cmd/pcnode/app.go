package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/ops/apps"
)

func appCommand() *cli.Command {
	flags := func(own ...cli.Flag) []cli.Flag {
		return slices.Concat([]cli.Flag{configFlag("the cluster's admin.toml `FILE`")}, own, []cli.Flag{jsonFlag()})
	}
	shared := func(usage string) cli.Flag {
		return &cli.BoolFlag{Name: "shared-token", Usage: usage, DisableDefaultText: true}
	}
	return &cli.Command{
		Name:  "app",
		Usage: "give each application a token of its own, for some of the resources",
		Description: `Example:
  pcnode app list --config cluster/admin.toml`,
		Subcommands: []*cli.Command{{
			Name:      "add",
			Usage:     "write a bundle with a token that is good only for the given resources",
			ArgsUsage: "NAME",
			Description: `Writes apps/NAME beside admin.toml: copy that directory to the application. It holds
no database's password, and the nodes need no edit. While the bundle is there, running
this again keeps the token and replaces its resources.

Example:
  pcnode app add shop --resource orders --resource billing --config cluster/admin.toml`,
			Flags: flags(append([]cli.Flag{
				&cli.StringSliceFlag{Name: "resource", Usage: "the `NAME` of a resource that it may use; give one for each"},
				shared("in place of NAME: turn the shared token on again"),
				reasonFlag(),
			}, authorityFlags()...)...),
			Action: runAppAdd,
		}, {
			Name:  "list",
			Usage: "show the applications, their resources, and whether the shared token is on",
			Description: `Example:
  pcnode app list --config cluster/admin.toml`,
			Flags:  flags(),
			Action: runAppList,
		}, {
			Name:      "revoke",
			Usage:     "shut an application out, on every node",
			ArgsUsage: "NAME",
			Description: `The nodes close its connections, and finish the branches that it has prepared. A node
that is down learns of it when it returns. Exits with 3 if no majority has confirmed it.

Example:
  pcnode app revoke shop --reason "its token was in a log" --config cluster/admin.toml`,
			Flags:  flags(shared("in place of NAME: turn the shared token off"), reasonFlag()),
			Action: runAppRevoke,
		}},
	}
}

// appEntry is the JSON of one application.
type appEntry struct {
	Name      string    `json:"name"`
	Resources []string  `json:"resources"`
	Revoked   bool      `json:"revoked"`
	Changed   time.Time `json:"changed"`
}

// appReport is the JSON of all three commands.
type appReport struct {
	Apps        []appEntry `json:"apps"`
	SharedToken bool       `json:"shared_token"`
	Config      string     `json:"config,omitempty"` // the file in the bundle that add has written
}

func reportApps(list credential.Apps) appReport {
	report := appReport{Apps: []appEntry{}, SharedToken: !list.SharedOff()}
	for _, a := range list {
		if a.Name != credential.SharedToken {
			report.Apps = append(report.Apps, appEntry{a.Name, append([]string{}, a.Resources...), a.Revoked, time.UnixMilli(a.Changed).UTC()})
		}
	}
	return report
}

func runAppList(c *cli.Context) error {
	return withRegistry(c, false, func(r *apps.Registry) error {
		report := reportApps(r.Apps)
		if c.Bool("json") {
			return printJSON(c.App.Writer, report)
		}
		w := tabwriter.NewWriter(c.App.Writer, 0, 0, 2, ' ', 0)
		if len(report.Apps) == 0 {
			fmt.Fprintln(w, "No application has a token of its own.")
		} else {
			fmt.Fprintln(w, "APPLICATION\tCHANGED\tRESOURCES")
		}
		for _, a := range report.Apps {
			resources := strings.Join(a.Resources, ", ")
			if a.Revoked {
				resources = "(revoked)"
			}
			fmt.Fprintf(w, "%s\t%s\t%s\n", a.Name, a.Changed.Format(time.RFC3339), resources)
		}
		fmt.Fprintln(w, describeShared(report.SharedToken))
		return w.Flush()
	})
}

func describeShared(on bool) string {
	if on {
		return "The shared token is on, and is good for every resource."
	}
	return "The shared token is off."
}

func runAppAdd(c *cli.Context) error {
	name, err := appOperand(c)
	if err != nil {
		return err
	}
	resources, err := appResources(c, name)
	if err != nil {
		return err
	}
	if name == credential.SharedToken {
		return setSharedToken(c, true)
	}
	ca, err := authorityFromFlags(c)
	if err != nil {
		return err
	}
	return withRegistry(c, true, func(r *apps.Registry) error {
		bundle, err := r.Add(c.Context, name, resources, ca, c.String("reason"))
		if err != nil {
			return err
		}
		for _, resource := range resources {
			if !r.Has(resource) {
				warnf(c, "no node has a resource named %s, so the application can use it only if it keeps it itself", resource)
			}
		}
		report := reportApps(r.Apps)
		report.Config = bundle.ClientFile()
		return printAppChange(c, report, fmt.Sprintf("Application %s may use %s.\nCopy the directory %s to it, and have it open the %s there.",
			name, strings.Join(resources, ", "), bundle.Dir, config.ClientFile))
	})
}

func runAppRevoke(c *cli.Context) error {
	name, err := appOperand(c)
	if err != nil {
		return err
	}
	if name == credential.SharedToken {
		return setSharedToken(c, false)
	}
	return withRegistry(c, true, func(r *apps.Registry) error {
		if err := r.Revoke(c.Context, name, c.String("reason")); err != nil {
			return err
		}
		return printAppChange(c, reportApps(r.Apps), "Revoked the token of "+name+". Its databases' passwords still work, so change those too if they have leaked.")
	})
}

func setSharedToken(c *cli.Context, on bool) error {
	return withRegistry(c, true, func(r *apps.Registry) error {
		if err := r.SetShared(c.Context, on, c.String("reason")); err != nil {
			return err
		}
		return printAppChange(c, reportApps(r.Apps), describeShared(on))
	})
}

func printAppChange(c *cli.Context, report appReport, text string) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, report)
	}
	_, err := fmt.Fprintln(c.App.Writer, text)
	return err
}

// appOperand returns the application's name, or credential.SharedToken.
func appOperand(c *cli.Context) (string, error) {
	switch {
	case c.Bool("shared-token") && c.NArg() == 0:
		return credential.SharedToken, nil
	case c.Bool("shared-token") || c.NArg() != 1:
		return "", usageErrorf(c, "give one application's name, or --shared-token")
	}
	if err := config.CheckName(c.Args().First()); err != nil {
		return "", usageErrorf(c, "the application: %w", err)
	}
	return c.Args().First(), nil
}

// appResources also takes several names in one flag, between commas.
func appResources(c *cli.Context, app string) ([]string, error) {
	resources := strings.FieldsFunc(strings.Join(c.StringSlice("resource"), ","), func(r rune) bool { return r == ',' || r == ' ' })
	for _, name := range resources {
		if err := config.CheckName(name); err != nil {
			return nil, usageErrorf(c, "--resource takes a resource's name, without its URL: %w", err)
		}
	}
	if app == credential.SharedToken && len(resources) > 0 {
		return nil, usageErrorf(c, "the shared token is good for every resource, so it takes no --resource")
	}
	if app != credential.SharedToken && len(resources) == 0 {
		return nil, usageErrorf(c, "name each resource that the application may use, with --resource NAME")
	}
	return slices.Compact(slices.Sorted(slices.Values(resources))), nil
}

// withRegistry reads the nodes' list, and calls use with it.
func withRegistry(c *cli.Context, changes bool, use func(*apps.Registry) error) error {
	admin, err := loadConfig(c, config.AdminFile)
	if err != nil {
		return err
	}
	if err := requireAdminKey(admin); err != nil {
		return err
	}
	if changes {
		dir, err := config.LockDir(admin)
		if err != nil {
			return configError(err)
		}
		defer dir.Close()
	}
	r, err := apps.Read(c.Context, admin)
	if err != nil {
		return err
	}
	switch err := use(r); {
	case errors.Is(err, apps.ErrUnconfirmed):
		return &exitError{exitUnknown, err, "Run this command again."}
	case err != nil:
		return err
	}
	if changes && len(r.Absent) > 0 {
		warnf(c, "these nodes lack the change, and get it from the others once they are back and upgraded: %s", strings.Join(r.Absent, "; "))
	}
	return nil
}
