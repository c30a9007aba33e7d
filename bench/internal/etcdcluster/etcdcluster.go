// Package etcdcluster runs a throwaway etcd of three members on loopback, with
// etcd's default settings, under which every write is synced.
package etcdcluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/bench/internal/usage"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/lab/ports"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

const (
	size         = 3
	startTimeout = time.Minute
	pollInterval = 50 * time.Millisecond
)

// etcd counts no messages between its members.
var names = usage.Names{
	Messages: []string{"grpc_server_msg_received_total", "grpc_server_msg_sent_total"},
	Records:  []string{"etcd_server_proposals_committed_total"},
	Syncs:    []string{"etcd_disk_wal_fsync_duration_seconds_count", "etcd_disk_backend_commit_duration_seconds_count"},
}

// Find returns the path of etcd.
func Find() (string, error) {
	path, err := exec.LookPath("etcd")
	if err != nil {
		return "", errors.New("etcd is not installed (apt-get install etcd-server, or brew install etcd)")
	}
	return path, nil
}

// A Cluster is a running etcd.
type Cluster struct {
	Members []usage.Server // each serves its clients at the address of its metrics
	Leader  string         // the leader's address

	dir   string
	ports *ports.Block
}

// Start starts a cluster in dir, which the caller removes, and waits until every
// member knows a leader. Members reach each other at the addresses that route gives.
func Start(ctx context.Context, dir string, route func(address string) (string, error)) (*Cluster, error) {
	block, err := ports.Reserve()
	if err != nil {
		return nil, err
	}
	c := &Cluster{dir: dir, ports: block}
	if err = c.start(route); err == nil {
		err = c.awaitLeader(ctx)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func name(i int) string { return fmt.Sprint("etcd", i+1) }

func (c *Cluster) logPath(i int) string { return filepath.Join(c.dir, name(i)+".log") }

func (c *Cluster) start(route func(string) (string, error)) error {
	var peers, founders []string
	for i := range size {
		address, err := route(c.ports.Address(1 + size + i))
		if err != nil {
			return err
		}
		peers = append(peers, address)
		founders = append(founders, name(i)+"=http://"+address)
	}
	for i := range size {
		if err := c.startMember(i, peers[i], strings.Join(founders, ",")); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) startMember(i int, peer, founders string) error {
	binary, err := Find()
	if err != nil {
		return err
	}
	log, err := os.Create(c.logPath(i))
	if err != nil {
		return err
	}
	defer log.Close()
	address := c.ports.Address(1 + i)
	env := []string{"ETCD_UNSUPPORTED_ARCH=" + runtime.GOARCH}
	process, err := proc.Start(proc.Spec{Binary: binary, Output: log, Env: env, Withhold: setsEtcd, Args: []string{
		"--name", name(i), "--data-dir", filepath.Join(c.dir, name(i)), "--initial-cluster", founders,
		"--listen-client-urls", "http://" + address, "--advertise-client-urls", "http://" + address,
		"--listen-peer-urls", "http://" + c.ports.Address(1+size+i), "--initial-advertise-peer-urls", "http://" + peer,
	}})
	if err == nil {
		c.Members = append(c.Members, usage.Server{Process: process, Metrics: address, Names: names})
	}
	return err
}

// setsEtcd reports whether a variable is a setting, and so meant for some other etcd.
func setsEtcd(variable string) bool { return strings.HasPrefix(variable, "ETCD_") }

func (c *Cluster) awaitLeader(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		led := 0
		c.Leader = ""
		for i, m := range c.Members {
			if m.Process.Exited() {
				log, _ := os.ReadFile(c.logPath(i))
				log = bytes.TrimSpace(log)
				return fmt.Errorf("%s exited while starting; its log ends: %s", name(i), log[bytes.LastIndexByte(log, '\n')+1:])
			}
			metrics, _ := usage.Scrape(ctx, m.Metrics) // it may not be listening yet
			led += int(metrics["etcd_server_has_leader"])
			if metrics["etcd_server_is_leader"] == 1 {
				c.Leader = m.Metrics
			}
		}
		if led == size && c.Leader != "" {
			return nil
		}
		if err := wait.Sleep(ctx, pollInterval); err != nil {
			return fmt.Errorf("etcd has elected no leader: %w", err)
		}
	}
}

// Close kills the members.
func (c *Cluster) Close() {
	for _, m := range c.Members {
		m.Process.Kill()
	}
	c.ports.Release()
}
