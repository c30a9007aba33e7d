package compat

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A service is a running testdata/service.
type service struct {
	*proc.Process
	c       *cluster
	url     string
	credits string // the name of the resource
}

func (c *cluster) startService(sdk build, credits string, args ...string) *service {
	c.t.Helper()
	log, err := os.OpenFile(filepath.Join(c.dir, "services.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(c.t, err)
	defer log.Close()
	r, w, err := os.Pipe()
	must(c.t, err)
	defer r.Close()
	args = append(args, "-config", c.ClientConfig(), "-table", table, "-a", c.book.databases["a"], "-b", c.book.databases[credits], "-name", credits)
	process, err := proc.Start(proc.Spec{Binary: sdk.service, Args: args, Output: w, Stderr: log})
	w.Close()
	must(c.t, err)
	c.t.Cleanup(process.Kill)
	must(c.t, r.SetReadDeadline(time.Now().Add(pcnodetest.Timeout)))
	line, err := bufio.NewReader(r).ReadString('\n')
	if err != nil {
		c.t.Fatalf("the service of %s did not start: %v", sdk.name, err)
	}
	return &service{process, c, strings.TrimSpace(line), credits}
}

// A plan says how a service makes a transfer.
type plan struct {
	via     *service             // if set, it joins and makes the credit
	confirm func(id string) bool // if set, it runs before the commit, and aborts by returning false
}

// transfer records the result in the book. It is safe for concurrent use.
func (s *service) transfer(p plan) (r result, err error) {
	key, credits := s.c.book.newKey(), s.credits
	query := url.Values{"key": {key}}
	if p.via != nil {
		credits = p.via.credits
		query.Set("via", p.via.url)
	}
	if p.confirm != nil {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !p.confirm(r.FormValue("id")) {
				w.WriteHeader(http.StatusConflict)
			}
		}))
		defer server.Close()
		query.Set("confirm", server.URL)
	}
	resp, err := (&http.Client{Timeout: pcnodetest.Timeout}).Get(s.url + "/transfer?" + query.Encode())
	if err != nil {
		return r, err
	}
	defer resp.Body.Close()
	if err := json.NewDecoder(resp.Body).Decode(&r); err != nil {
		return r, fmt.Errorf("the service answered %s: %w", resp.Status, err)
	}
	s.c.book.record(key, credits, r)
	return r, nil
}

// ends makes a transfer that must have the outcome.
func (s *service) ends(outcome string, p plan) result {
	s.c.t.Helper()
	r, err := s.transfer(p)
	if must(s.c.t, err); r.Outcome != outcome {
		s.c.t.Fatalf("the application was told %+v, want %s", r, outcome)
	}
	return r
}

// A teller is an application that has halted in the middle of a commit.
type teller struct {
	*bank.Teller
	c                *cluster
	id, key, credits string
}

// halt starts a transfer that no deadline will end, and waits until it has reached the point.
func (c *cluster) halt(sdk build, credits string, point bank.HaltPoint) *teller {
	c.t.Helper()
	key := c.book.newKey()
	path, err := c.NewClientConfig(key, nil)
	must(c.t, err)
	must(c.t, localcluster.Edit(path, func(f *config.File) {
		f.Resources = []config.Resource{{Name: "a", Value: c.book.databases["a"]}, {Name: credits, Value: c.book.databases[credits]}}
	}))
	job := bank.Transfer{Config: path, Table: table, Account: key, Amount: 1, Timeout: time.Hour, HaltAt: []bank.HaltPoint{point}}
	process, err := bank.StartTeller(sdk.pcnode, job, pcnodetest.RaceEnv)
	must(c.t, err)
	c.t.Cleanup(process.Kill)
	id, err := process.Await(c.ctx(), point)
	must(c.t, err)
	return &teller{process, c, id, key, credits}
}

// kill leaves the transfer to the nodes, which must give it the outcome.
func (t *teller) kill(outcome string) {
	t.Kill()
	t.c.book.record(t.key, t.credits, result{ID: t.id, Outcome: outcome})
}

// resume lets the application finish, and records what it is told.
func (t *teller) resume() result {
	t.c.t.Helper()
	t.Resume()
	end, err := t.Next(t.c.ctx())
	must(t.c.t, err)
	r := result{t.id, end.Outcome, end.Error}
	t.c.book.record(t.key, t.credits, r)
	return r
}

// exec makes a transfer to b with a build's CLI, which must commit.
func (c *cluster) exec(cli build) (r result) {
	c.t.Helper()
	key := c.book.newKey()
	insert := func(name string, value int) string {
		return fmt.Sprintf("%s=INSERT INTO %s VALUES ('%s', %d)", name, table, key, value)
	}
	var printed struct{ ID, Outcome, Reason string }
	if exit := c.command(cli, &printed, "exec", insert("a", -1), insert("b", 1)); exit != 0 || printed.Outcome != committed {
		c.t.Fatalf("%s: exec exits with %d: %+v", cli.name, exit, printed)
	}
	r = result{ID: printed.ID, Outcome: committed}
	c.book.record(key, "b", r)
	return r
}
