package driver

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// A Child is a driver as its parent sees it. It pauses, with no transaction open,
// before and after the measurement, so that the servers' counters can be read.
type Child struct {
	process *proc.Process
	stdout  *os.File
	reports *json.Decoder
	stderr  bytes.Buffer
	unwatch func() bool
}

// Start runs a driver's command, and returns when it has warmed up. The end of ctx
// kills it.
func Start(ctx context.Context, command []string, job Job) (*Child, error) {
	text, err := json.Marshal(job)
	if err != nil {
		return nil, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	c := &Child{stdout: r, reports: json.NewDecoder(r)}
	c.process, err = proc.Start(proc.Spec{
		Binary: command[0], Args: command[1:], Env: []string{jobEnv + "=" + string(text)}, Output: w, Stderr: &c.stderr,
	})
	w.Close()
	if err != nil {
		r.Close()
		return nil, err
	}
	c.unwatch = context.AfterFunc(ctx, c.process.Kill)
	if _, err := c.Result(); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Resume starts the measurement.
func (c *Child) Resume() { c.process.Signal(syscall.SIGUSR1) }

// Result waits for the end of the measurement.
func (c *Child) Result() (r Result, err error) {
	if err := c.reports.Decode(&r); err != nil {
		if !errors.Is(err, io.EOF) {
			c.process.Kill()
		}
		return r, cmp.Or(c.failure(), errors.New("the driver gave no result"))
	}
	return r, nil
}

// Audit has the driver audit the ledgers and exit.
func (c *Child) Audit() error {
	c.Resume()
	return c.failure()
}

func (c *Child) failure() error {
	if err := c.process.Wait(); err != nil {
		return fmt.Errorf("%s (the driver: %w)", bytes.TrimPrefix(bytes.TrimSpace(c.stderr.Bytes()), []byte("pcnode: ")), err)
	}
	return nil
}

// Close kills the driver if it is still running.
func (c *Child) Close() {
	c.unwatch()
	c.process.Kill()
	c.stdout.Close()
}
