package localcluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvhook"
)

// A KV is a `pcnode kv` server. It keeps its data and its address across restarts.
type KV struct {
	Address string
	URL     string // holds the server's secret

	server     *server
	secret     string
	secretFile string
}

// KV returns the server of one of Options.KV, or nil.
func (c *Cluster) KV(name string) *KV { return c.kvs[name] }

// planKVs gives each server a port above the nodes', and returns their resources.
func (c *Cluster) planKVs() ([]config.Resource, error) {
	if most := ports.BlockSize - config.PortSpan; len(c.opts.KV) > most {
		return nil, fmt.Errorf("%d key-value servers are over the limit of %d", len(c.opts.KV), most)
	}
	c.kvs = map[string]*KV{}
	var resources []config.Resource
	for i, name := range c.opts.KV {
		dir := filepath.Join(c.opts.Dir, "kv-"+name)
		kv := &KV{Address: c.ports.Address(config.PortSpan + i), secret: config.NewSecret(), secretFile: dir + ".key"}
		kv.URL = "kv://:" + kv.secret + "@" + kv.Address
		kv.server = &server{opts: &c.opts, name: "kv-" + name, args: []string{
			"kv", "--dir", dir, "--listen", kv.Address, "--secret-file", kv.secretFile, "--log-format", "json",
		}}
		if name == c.opts.Webhook {
			kv.URL = "http://:" + kv.secret + "@" + kv.Address + kvhook.Path
			kv.server.args = append(kv.server.args, "--webhook")
		}
		c.kvs[name] = kv
		resources = append(resources, config.Resource{Name: name, Value: kv.URL})
	}
	return resources, nil
}

// Process returns the server's latest process, or nil if it was never started.
func (kv *KV) Process() *proc.Process { return kv.server.current() }

// Restart kills the server if it is running, starts it, and waits until it answers.
func (kv *KV) Restart(ctx context.Context) error {
	if err := os.WriteFile(kv.secretFile, []byte(kv.secret), 0o600); err != nil {
		return err
	}
	if err := kv.server.restart(); err != nil {
		return err
	}
	return poll(ctx, func() (pending, fatal error) {
		if p := kv.Process(); p.Exited() {
			return nil, kv.server.exitError(fmt.Errorf("it exited while starting: %w", p.Wait()))
		}
		r, err := resource.Open("kv", kv.URL)
		if err != nil {
			return nil, err
		}
		defer r.Close()
		_, pending = r.List(ctx)
		return pending, nil
	})
}
