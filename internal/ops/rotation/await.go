package rotation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
)

const pollInterval = 200 * time.Millisecond

// await waits until every node holds the directory's files, and has no connection
// in the awaited roles that relies on what is to be withdrawn.
func (r *Rotation) await(ctx context.Context, awaited []credential.Role) error {
	var mistake status.MistakeTimer
	for deadline := time.Now().Add(r.Wait); ; {
		lags := make([]error, len(r.admin.Nodes))
		var asking sync.WaitGroup
		for i, n := range r.admin.Nodes {
			asking.Go(func() {
				if err := r.lag(ctx, n, awaited); err != nil {
					lags[i] = fmt.Errorf("  %s: %w", n.Name, err)
				}
			})
		}
		asking.Wait()
		// After the first step, a node may refuse this side only until it has been given the new files.
		refused := r.done == 0 && !r.Force && !slices.ContainsFunc(lags, func(err error) bool { return !transport.Misconfigured(err) })
		switch lag, late := errors.Join(lags...), time.Now().After(deadline) || mistake.Lasts(refused); {
		case lag == nil:
			return nil
		case late && r.Force:
			r.Tell(fmt.Sprintf("Going on regardless:\n%v", lag))
			return nil
		case late && r.done == 0:
			return fmt.Errorf("%w with the files as they are, so nothing was changed:\n%w", ErrBehind, lag)
		case late:
			return fmt.Errorf("%w with step %d of %d:\n%w", ErrBehind, r.done, len(r.steps), lag)
		}
		if err := wait.Sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// lag returns an error that says in what a node is behind, or nil. It reads the files anew,
// because a Keyring that has not reloaded them yet would agree with a node that has not either.
func (r *Rotation) lag(ctx context.Context, n config.Node, awaited []credential.Role) error {
	f := r.nodeFile(n.Name)
	if f == nil {
		f = r.admin
		if i := slices.IndexFunc(r.files, isNode); i >= 0 {
			f = r.files[i]
		}
	}
	own, ownErr := credential.Open(r.admin.Files)
	theirs, theirErr := credential.Open(f.Files)
	if err := errors.Join(ownErr, theirErr); err != nil {
		return err
	}
	held, err := transport.Cluster.Inquire(ctx, n.Address, own)
	if err != nil {
		return err
	}
	if held.Fault != "" {
		return errors.New(held.Fault)
	}
	want := theirs.Current().Digest()
	old := held.OldKeys
	var stale []string
	for role, path := range map[credential.Role]string{credential.Application: f.TokenFile, credential.Admin: f.AdminKeyFile, credential.Node: f.NodeKeyFile} {
		if path != "" && held.Keys[role] != want.Keys[role] {
			stale = append(stale, path, credential.OverlapFile(path))
		}
	}
	if r.Subject == CA || r.Subject == Certificates {
		old = held.OldCerts
		if held.Roots != want.Roots {
			stale = append(stale, f.CAFile)
		}
		if held.Cert != want.Cert {
			stale = append(stale, f.CertFile)
		}
	}
	if len(stale) > 0 {
		return fmt.Errorf("it lacks this directory's %s", r.names(stale))
	}
	for _, role := range awaited {
		if old[role] > 0 {
			return fmt.Errorf("%s connections that still use the old credential: %d", role, old[role])
		}
	}
	return nil
}

func (r *Rotation) nodeFile(name string) *config.File {
	if i := slices.IndexFunc(r.files, func(f *config.File) bool { return f.Name == name }); i >= 0 {
		return r.files[i]
	}
	return nil
}
