// Package member changes a cluster's membership on an operator's behalf. It keeps no
// state but the cluster's own and its files, so it can be killed and run again.
//
// A change has four stages. Change plans what is left of the request (request.go), waits for
// the new nodes to start (newcomer.go), has a member propose the next membership and waits for
// the state transfer, and then rewrites the configuration files (files.go).
package member

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	pollInterval = 50 * time.Millisecond
	// proposalTimeout is how long one member has to get a change chosen before the next is asked.
	proposalTimeout = 2 * time.Second
)

var (
	// ErrLost means that another change was chosen first. This one was not made.
	ErrLost = errors.New("another change came first")
	// ErrUnknown means that the change was proposed, and may yet be chosen.
	ErrUnknown = errors.New("the change was proposed, and it is not known whether it was chosen")
	// ErrUnfinished means that the change is chosen, and running it again will finish it.
	ErrUnfinished = errors.New("the change is chosen, but not finished")
)

// Options describes a change.
type Options struct {
	Request
	// For newcomers that have no file yet: one host for all or one for each, the base of
	// their ports, and the user's own CA.
	Hosts    []string
	BasePort int
	CA       *credential.Authority
	// Elsewhere gives the addresses of the one newcomer, whose file is on another machine.
	Elsewhere config.Node

	Reason string        // for the nodes' logs
	Wait   time.Duration // for each step
	Tell   func(text string)
	// Start asks the operator to start a newcomer. path is empty if its file is elsewhere.
	Start func(n config.Node, path string, copyFiles []string)
}

// A Result is a change that has ended.
type Result struct {
	Epoch   wire.Epoch    `json:"epoch"`
	Changed bool          `json:"changed"` // false if the membership was already as asked
	Nodes   []status.Node `json:"nodes"`
	Removed []string      `json:"removed"` // the nodes that may now be stopped
	Files   []string      `json:"files"`   // that this run has rewritten
}

type change struct {
	Options
	admin     *config.File
	newcomers []newcomer
	survey    status.Survey // the latest
	proposals int           // how many have been sent, which selects the next member to ask
	proposed  bool          // a member may have acted on one, so a failure no longer means that nothing changed
}

// Change makes the change, waits for its end, and updates the files beside admin's. It
// is made in the epoch that is found at first, or not at all.
func Change(ctx context.Context, admin *config.File, opts Options) (Result, error) {
	lock, err := config.LockDir(admin)
	if err != nil {
		return Result{}, err
	}
	defer lock.Close()
	if _, err := config.Siblings(admin); err != nil {
		return Result{}, fmt.Errorf("a file that the change must update is faulty: %w", err)
	}
	c := &change{Options: opts, admin: admin}
	if err := c.await(ctx, "a majority of the members", c.majority); err != nil {
		return Result{}, err
	}
	p, err := c.plan(c.survey.Members)
	if err == nil {
		err = c.precheck(p)
	}
	for _, name := range c.Remove {
		if _, member := named(p.leaving, name); !member && err == nil {
			c.Tell(name + " is not a member.")
		}
	}
	if err == nil && len(p.coming)+len(p.leaving) > 0 {
		err = c.choose(ctx, p)
	}
	if err != nil {
		return Result{}, err
	}
	result, err := c.finish(ctx, p)
	if err != nil {
		return result, fmt.Errorf("%w: %w", ErrUnfinished, err)
	}
	return result, nil
}

// await surveys the cluster again and again, and calls check after each survey. check returns
// pending to say why it must still wait, fatal to give up, or neither when it is satisfied.
func (c *change) await(ctx context.Context, what string, check func() (pending, fatal error)) error {
	began := time.Now()
	told := false
	var mistake status.MistakeTimer
	for {
		asked := slices.Clone(c.admin.Nodes)
		for _, n := range c.newcomers {
			asked = slices.Insert(asked, 0, n.Node)
		}
		c.survey = status.SurveyNodes(ctx, c.admin, asked)
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted while waiting for %s", what)
		}
		pending, fatal := check()
		switch waited := time.Since(began); {
		case pending == nil || fatal != nil:
			return fatal
		case mistake.Lasts(!c.proposed && c.survey.Misconfigured()):
			return fmt.Errorf("a mistake in the configuration keeps a majority out of reach: %w", c.states())
		case waited >= c.Wait:
			return fmt.Errorf("waited %v for %s: %w", c.Wait, what, pending)
		case waited > time.Second && !told:
			c.Tell(fmt.Sprintf("Waiting up to %v for %s: %v", c.Wait, what, pending))
			told = true
		}
		_ = wait.Sleep(ctx, pollInterval) // the next turn notices if ctx has ended
	}
}

func (c *change) majority() (pending, fatal error) {
	if c.survey.HasMajority() {
		return nil, nil
	}
	return c.states(), nil
}

// states says how each member is.
func (c *change) states() error {
	text := "the nodes are"
	for _, n := range c.survey.Report(c.admin).Nodes {
		text += fmt.Sprintf("\n  %s  %s", n.Name, n.State())
	}
	return errors.New(text)
}

// precheck refuses early what the nodes would refuse, before any file is written.
func (c *change) precheck(p plan) error {
	var down []wire.Node
	for _, n := range p.staying {
		a, err := c.survey.Find(n)
		hasNewStore := a.Err == nil && a.Status.Fresh && a.Welcome.Node.Store != n.Store
		onlyAdded := slices.Contains(c.Add, n.Name) && len(c.Remove) == 0
		if hasNewStore && onlyAdded {
			return fmt.Errorf("%s is a member with another store; run `pcnode member replace %[1]s`", n.Name)
		}
		if err != nil {
			down = append(down, n)
		}
	}
	if size := len(p.staying) + len(p.coming); size-len(down) <= size/2 {
		return fmt.Errorf("the change would lose the majority: it leaves %d nodes, and these are down: %s", size, names(down))
	}
	return nil
}

// choose returns nil once the membership is as asked.
func (c *change) choose(ctx context.Context, p plan) error {
	if err := c.locate(p); err != nil {
		return err
	}
	err := c.await(ctx, "the change to be chosen", func() (pending, fatal error) { return c.propose(ctx, p) })
	if err != nil && c.proposed && !errors.Is(err, ErrLost) {
		return fmt.Errorf("%w: %w", ErrUnknown, err)
	}
	return err
}

// propose is the check of choose. Once every newcomer answers, it sends the change to a member,
// and does so again after each survey until one shows a later epoch.
func (c *change) propose(ctx context.Context, p plan) (pending, fatal error) {
	switch now := c.survey.Members; {
	case now.Cluster != p.from.Cluster || now.Epoch < p.from.Epoch:
		return c.states(), nil
	case now.Epoch > p.from.Epoch && c.fulfilledBy(now, p):
		return nil, nil
	case now.Epoch > p.from.Epoch:
		return nil, fmt.Errorf("%w, and this one was not made: the members in epoch %d are %s", ErrLost, now.Epoch, names(now.Nodes))
	}
	nodes := slices.Clone(p.staying)
	for i := range c.newcomers {
		node, absent, err := c.meet(&c.newcomers[i], p)
		if errors.Is(err, errReplaced) {
			return nil, nil
		}
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
		pending = errors.Join(pending, absent)
	}
	if pending != nil {
		return pending, nil
	}
	return c.send(ctx, wire.Change{Epoch: p.from.Epoch, Nodes: nodes}), nil
}

// send asks the next serving member to propose the change. It never returns nil, because only
// a later survey can show what was chosen.
func (c *change) send(ctx context.Context, request wire.Change) (pending error) {
	var serving []config.Node
	for _, n := range c.survey.Members.Nodes {
		if a, err := c.survey.Find(n); err == nil && a.Welcome.Serving {
			serving = append(serving, a.At)
		}
	}
	if !c.survey.HasMajority() {
		return c.states()
	}
	to := serving[c.proposals%len(serving)]
	c.proposals++
	ctx, cancel := context.WithTimeout(ctx, proposalTimeout)
	defer cancel()
	var refusal wire.ChangeRefused
	refused := false
	_, _ = status.ExchangeBecause(ctx, to.Address, c.admin.Keys.As(credential.Admin), wire.Hello{}, audit.Because(c.Reason), request, func(m wire.Message) bool {
		refusal, refused = m.(wire.ChangeRefused)
		_, chosen := m.(wire.Membership)
		return refused || chosen
	})
	if refused {
		return fmt.Errorf("%s refuses it: %s", to.Name, refusal.Reason)
	}
	c.proposed = true
	return fmt.Errorf("%s has been asked to propose it", to.Name)
}

// finish waits until the nodes that have left are no longer needed, and only then drops them
// from the files. A member that restarts before it has caught up may need their addresses for
// its state transfer.
func (c *change) finish(ctx context.Context, p plan) (Result, error) {
	chosen := c.survey.Members
	err := c.await(ctx, "a majority to copy the earlier records", func() (pending, fatal error) {
		if now := c.survey.Members; now.Cluster != chosen.Cluster || now.Epoch < chosen.Epoch || !c.survey.Ended() {
			return c.states(), nil
		}
		return nil, nil
	})
	if err != nil {
		return Result{}, err
	}
	result := Result{Epoch: c.survey.Members.Epoch, Changed: chosen.Epoch > p.from.Epoch, Nodes: c.survey.Report(c.admin).Nodes, Removed: []string{}}
	for _, n := range chosen.Previous {
		if _, member := named(c.survey.Members.Nodes, n.Name); !member {
			result.Removed = append(result.Removed, n.Name)
		}
	}
	result.Files, err = c.updateFiles()
	return result, err
}
