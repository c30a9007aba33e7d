package localcluster

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/twopc/plain"
)

// A Coordinator is a `pcnode coordinator`: plain two-phase commit on a cluster's
// resources, with its token. It keeps its log and its addresses across restarts.
type Coordinator struct {
	Address, Metrics string
	Token            []byte

	server *server
	ports  *ports.Block
}

// StartCoordinator starts one, whether or not the nodes run. The caller closes it.
func (c *Cluster) StartCoordinator(ctx context.Context, args ...string) (*Coordinator, error) {
	block, err := ports.Reserve()
	if err != nil {
		return nil, err
	}
	co := &Coordinator{Address: block.Address(1), Metrics: block.Address(2), Token: c.direct.Token, ports: block}
	co.server = &server{opts: &c.opts, name: "coordinator", args: append([]string{
		"coordinator", "--config", c.ClientConfig(), "--dir", filepath.Join(c.opts.Dir, "coordinator"),
		"--listen", co.Address, "--metrics-listen", co.Metrics, "--log-format", "json",
	}, args...)}
	if err := co.Restart(ctx); err != nil {
		return nil, errors.Join(err, co.Close())
	}
	return co, nil
}

// Process returns the coordinator's latest process.
func (co *Coordinator) Process() *proc.Process { return co.server.current() }

// Restart kills the coordinator if it is running, starts it, and waits until it answers.
func (co *Coordinator) Restart(ctx context.Context) error {
	if err := co.server.restart(); err != nil {
		return err
	}
	return poll(ctx, func() (pending, fatal error) {
		if p := co.Process(); p.Exited() {
			return nil, co.server.exitError(fmt.Errorf("it exited while starting: %w", p.Wait()))
		}
		cred := credential.Fixed(transport.RoleApplication, co.Token)
		conn, _, pending := plain.Protocol.Dial(ctx, co.Address, cred, plain.Message{})
		if pending == nil {
			conn.Close()
		}
		return pending, nil
	})
}

// Recoveries returns what the coordinator's log file says of a transaction.
func (co *Coordinator) Recoveries(tx string) ([]Recovery, error) {
	return co.server.recoveries(tx)
}

// Close stops the coordinator, and reports whether it stopped badly.
func (co *Coordinator) Close() error {
	defer co.ports.Release()
	return co.server.close()
}
