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

// replacePatience outlasts a round of faults, which may keep a majority away for long.
const replacePatience = 45 * time.Second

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
	bounded, cancel := context.WithTimeout(ctx, replacePatience)
	defer cancel()
	err := r.replace(bounded, i)
	if err != nil && ctx.Err() == nil {
		r.violate(audit.Replacement, "%s was not replaced within %v: %v; see operator.log", r.cluster.Entry(i).Name, replacePatience, err)
	}
	return err == nil
}

// Everybody dials the address that a node joins with, which would lead around the links
// that faults cut. So that address lasts only for the change. The operator's file has a
// directory of its own, or the command would write the address into the others.
func (r *Rig) replace(ctx context.Context, i int) error {
	door, err := faultnet.Listen(r.cluster.Entry(i).Address)
	if err != nil {
		return err
	}
	defer door.Close()
	admin, err := config.Load(r.cluster.AdminConfig())
	if err != nil {
		return err
	}
	admin.Nodes[i].Address = door.Addr()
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
