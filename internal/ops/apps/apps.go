// Package apps is the operator's side of applications' own credentials: it reads and changes the
// list that the nodes keep, and writes the bundles.
package apps

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ErrUnconfirmed means that a change may or may not take effect. It is safe to make it again.
var ErrUnconfirmed = errors.New("no majority of the nodes has confirmed the change, which may still take effect")

var errOlder = errors.New("it is of a release that knows only the shared token, so upgrade it")

// A Registry is the list of applications as a majority of the members has it.
type Registry struct {
	Apps credential.Apps
	// Absent names the members that did not take part in the last step, each with the reason. They
	// get the list from their peers.
	Absent []string

	admin  *config.File
	survey status.Survey
}

// Read asks the members for their lists. It fails unless a majority answers, since a change may be
// stored on no more than a majority.
func Read(ctx context.Context, admin *config.File) (*Registry, error) {
	r := &Registry{admin: admin}
	lists := r.ask(ctx, nodeinfo.Apps{}.Message())
	if !r.isMajority(len(lists)) {
		return nil, fmt.Errorf("no majority of the nodes has the list of applications (%s)", r.absentees())
	}
	for _, list := range lists {
		r.Apps, _ = r.Apps.Merge(list)
	}
	return r, nil
}

// ask sends every member the messages, and returns the lists that come back.
func (r *Registry) ask(ctx context.Context, messages ...wire.Message) (lists []credential.Apps) {
	r.survey, r.Absent = status.Inquire(ctx, r.admin, messages...), nil
	for _, m := range r.survey.Members.Nodes {
		a, err := r.survey.Find(m)
		reply, answered := nodeinfo.ReadApps(wire.Aside{Topic: nodeinfo.TopicApps, Body: a.Reply})
		switch {
		case err != nil:
		case !answered:
			err = errOlder
		case reply.Refusal != "":
			err = errors.New(reply.Refusal)
		default:
			lists = append(lists, reply.Apps)
			continue
		}
		r.Absent = append(r.Absent, m.Name+": "+textutil.Printable(err.Error()))
	}
	return lists
}

func (r *Registry) isMajority(nodes int) bool { return nodes > len(r.survey.Members.Nodes)/2 }

func (r *Registry) absentees() string {
	absent := r.Absent
	if len(r.survey.Members.Nodes) == 0 {
		for _, a := range r.survey.Answers {
			absent = append(absent, fmt.Sprintf("%s: %v", a.At.Name, a.Err))
		}
	}
	return strings.Join(absent, "; ")
}

// Has reports whether any node that answered has a resource of that name.
func (r *Registry) Has(resource string) bool {
	for _, a := range r.survey.Answers {
		for _, known := range a.Welcome.Resources {
			if known.Name == resource {
				return true
			}
		}
	}
	return false
}

// Add gives an application a token for some resources, and writes its bundle. If the bundle holds
// the token that is in force, or one that the nodes have never heard of, that token is kept. So a
// second run completes the first, or changes the resources. The caller holds config.LockDir.
func (r *Registry) Add(ctx context.Context, name string, resources []string, ca *credential.Authority, reason string) (config.Bundle, error) {
	bundle := config.BundleOf(r.admin, name)
	token, err := bundle.Token()
	if err != nil {
		return bundle, err
	}
	holder, key := credential.ReadAppToken(token)
	entry := credential.App{Name: name, Resources: resources, Salt: []byte(rand.Text())}
	switch known := r.Apps.Find(name); {
	case known != nil && !known.Revoked && !bytes.Equal(known.Key, key):
		return bundle, fmt.Errorf("application %s has a token already, which is not in %s; to replace it, revoke it first", name, bundle.Dir)
	case known != nil && !known.Revoked:
		entry.Issued, entry.Salt = known.Issued, known.Salt
	case holder != name || known != nil:
		token = []byte(credential.NewAppToken(name))
	}
	_, entry.Key = credential.ReadAppToken(token)
	if err := r.Apps.CheckRoom(entry); err != nil {
		return bundle, err
	}
	// The bundle is written first, so that the nodes never accept a token that nobody has.
	if err := bundle.Write(string(token), ca); err != nil {
		return bundle, err
	}
	return bundle, r.store(ctx, entry, reason)
}

// Revoke shuts an application out, and removes its bundle. The caller holds config.LockDir.
func (r *Registry) Revoke(ctx context.Context, name, reason string) error {
	if r.Apps.Find(name) == nil {
		return fmt.Errorf("there is no application named %s; `pcnode app list` shows those that there are", name)
	}
	if err := r.store(ctx, credential.App{Name: name, Revoked: true}, reason); err != nil {
		return err
	}
	return config.BundleOf(r.admin, name).Remove()
}

// SetShared turns the shared token on or off.
func (r *Registry) SetShared(ctx context.Context, on bool, reason string) error {
	for _, m := range r.survey.Members.Nodes {
		if a, err := r.survey.Find(m); !on && err == nil && a.Reply == nil {
			return fmt.Errorf("node %s would go on accepting the shared token: %w", m.Name, errOlder)
		}
	}
	return r.store(ctx, credential.App{Name: credential.SharedToken, Revoked: !on}, reason)
}

// store has an entry synced on a majority, as the latest of its name. Its Issued is zero unless it
// only changes the resources of a token.
func (r *Registry) store(ctx context.Context, entry credential.App, reason string) error {
	entry.Changed = time.Now().UnixMilli()
	if known := r.Apps.Find(entry.Name); known != nil {
		entry.Changed = max(entry.Changed, known.Changed+1)
	}
	entry.Issued = cmp.Or(entry.Issued, entry.Changed)
	change := nodeinfo.Apps{Cluster: r.survey.Members.Cluster, Apps: []credential.App{entry}}
	lists := r.ask(ctx, audit.Because(reason).Message(audit.TopicReason), change.Message())
	for _, list := range lists {
		if !list.Holds(entry) {
			return errors.New("somebody else has changed the same entry at the same time; see `pcnode app list`")
		}
	}
	if !r.isMajority(len(lists)) {
		return fmt.Errorf("%w (%s)", ErrUnconfirmed, r.absentees())
	}
	r.Apps, _ = r.Apps.Merge(change.Apps)
	return nil
}
