package rig

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/faultnet"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// replaceTimeout outlasts a round of faults, which may keep a majority away for long.
const replaceTimeout = 45 * time.Second

// Wipe kills node i and removes its store. From then on it starts with --join.
func (r *Rig) Wipe(i int) {
	Kill(r.Nodes[i])
	if err := r.cluster.Wipe(i); err != nil {
		r.violate(audit.Replacement, "%s could not be wiped: %v", r.cluster.Entry(i).Name, err)
	}
}

// Replace runs `pcnode member replace` for a wiped node, again and again as an operator
// would, and reports whether it succeeded. It is a violation if it never does.
func (r *Rig) Replace(ctx context.Context, i int) bool {
	bounded, cancel := context.WithTimeout(ctx, replaceTimeout)
	defer cancel()
	err := r.replace(bounded, i)
	if err != nil && ctx.Err() == nil {
		r.violate(audit.Replacement, "%s was not replaced within %v: %v; see operator.log", r.cluster.Entry(i).Name, replaceTimeout, err)
	}
	return err == nil
}

// replace has the node join under the address of a temporary proxy. Everybody dials the
// address that a node joined with, and its real address would bypass the links that
// faults cut. The proxy closes after the change, which leaves only those links.
//
// The command gets a copy of admin.toml in a directory of its own, because it would
// write the proxy's address into every file beside that one.
func (r *Rig) replace(ctx context.Context, i int) error {
	proxy, err := faultnet.Listen(r.cluster.Entry(i).Address)
	if err != nil {
		return err
	}
	defer proxy.Close()
	admin, err := config.Load(r.cluster.AdminConfig())
	if err != nil {
		return err
	}
	admin.Nodes[i].Address = proxy.Addr()
	path := filepath.Join(r.opts.Dir, "operator", config.AdminFile)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	if err := admin.Save(path); err != nil {
		return err
	}
	log, err := r.openLog("operator")
	if err != nil {
		return err
	}
	defer log.Close()
	return poll(ctx, func() error {
		p, err := proc.Start(proc.Spec{Binary: r.opts.Binary, Args: []string{"member", "replace", admin.Nodes[i].Name, "--config", path}, Output: log})
		if err != nil {
			return err
		}
		defer context.AfterFunc(ctx, p.Kill)()
		if err := p.Wait(); err != nil {
			return fmt.Errorf("pcnode member replace: %w", err)
		}
		return nil
	})
}
