// Package rotation replaces a cluster's credentials while it runs. It changes the
// files in one directory step by step, and takes no step until the nodes hold the
// last. Whoever runs it may copy the files to other hosts in between.
package rotation

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
)

// A Subject is what a rotation replaces.
type Subject string

// The subjects.
const (
	Token        Subject = "token"
	AdminKey     Subject = "admin-key"
	NodeKey      Subject = "node-key"
	Certificates Subject = "certificates"
	CA           Subject = "ca"
)

// progressFile holds the subject and the number of steps written, until the last
// has reached the nodes.
const progressFile = "rotating"

// ErrBehind means that the rotation is waiting for others, and can be run again.
var ErrBehind = errors.New("the cluster has not caught up")

// Options describes a rotation.
type Options struct {
	Subject Subject
	CA      *credential.Authority // the user's own, or nil
	Wait    time.Duration         // for others to catch up with each step
	Force   bool                  // go on without those that have not
	Grace   time.Duration         // for HTTP callers, which cannot be seen
	OneStep bool
	Reason  string // for the nodes' logs
	Tell    func(text string)
}

// A Rotation is the replacement of one credential in one directory. It holds the directory's
// lock until Close.
type Rotation struct {
	Options
	admin *config.File
	files []*config.File // all in the directory
	dir   *os.File       // locked
	steps []step
	done  int // how many of the steps have been written
}

// A step is one change to the files. It must be safe to repeat, because the command may be
// killed after it has written the step and before it has recorded that.
type step struct {
	what       string
	write      func() (changed []string, err error)
	awaited    []credential.Role // whose connections must have moved to what is new
	needsGrace bool              // it shuts out HTTP callers that are behind, so Grace must pass first
}

// Begin plans a rotation in the directory of an operator's file, or takes up the
// one that was interrupted there. It changes nothing.
func Begin(admin *config.File, opts Options) (_ *Rotation, err error) {
	if !admin.Keys.Has(credential.Admin) {
		return nil, fmt.Errorf("%s has no admin key; give %s", admin.Path, config.AdminFile)
	}
	r := &Rotation{Options: opts, admin: admin}
	if r.dir, err = config.LockDir(admin); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			r.Close()
		}
	}()
	if r.files, err = config.Siblings(admin); err != nil {
		return nil, err
	}
	if err := r.resume(); err != nil {
		return nil, err
	}
	if r.steps, err = r.plan(); err != nil {
		return nil, err
	}
	return r, nil
}

// Close releases the directory.
func (r *Rotation) Close() { r.dir.Close() }

func (r *Rotation) progressPath() string { return filepath.Join(r.dir.Name(), progressFile) }

func (r *Rotation) resume() error {
	text, err := os.ReadFile(r.progressPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var subject Subject
	if _, err := fmt.Sscan(string(text), &subject, &r.done); err != nil || r.done < 0 {
		return fmt.Errorf("%s is damaged; remove it, and rotate the same credential again", r.progressPath())
	}
	if subject != r.Subject {
		return fmt.Errorf("a rotation is half done; finish it first, with `pcnode rotate %s`", subject)
	}
	return nil
}

// Progress says how far a rotation has come.
type Progress struct {
	Subject  Subject `json:"subject"`
	Step     int     `json:"step"` // the last that was written
	Steps    int     `json:"steps"`
	Finished bool    `json:"finished"`
}

// Run takes the remaining steps or, with OneStep, the next. Having taken a last
// step alone, it must be run once more, to see that the nodes hold it.
func (r *Rotation) Run(ctx context.Context) (Progress, error) {
	for {
		var awaited []credential.Role
		r.done = min(r.done, len(r.steps))
		if r.done > 0 {
			awaited = r.steps[r.done-1].awaited
		}
		if err := r.await(ctx, awaited); err != nil {
			return Progress{}, err
		}
		if r.done == len(r.steps) {
			return Progress{r.Subject, r.done, r.done, true}, os.Remove(r.progressPath())
		}
		if err := r.take(ctx, r.steps[r.done]); err != nil || r.OneStep {
			return Progress{r.Subject, r.done, len(r.steps), false}, err
		}
	}
}

func (r *Rotation) take(ctx context.Context, s step) error {
	if s.needsGrace {
		if err := wait.Sleep(ctx, r.Grace); err != nil {
			return err
		}
	}
	// A node sees only that its files have changed, so it is told who changes them.
	note := audit.Because(r.Reason)
	note.Step = fmt.Sprintf("%s, step %d of %d: %s", r.Subject, r.done+1, len(r.steps), s.what)
	status.Inquire(ctx, r.admin, note.Message(audit.TopicRotation))
	changed, err := s.write()
	if err != nil {
		return err
	}
	r.done++
	if err := config.Replace(r.progressPath(), fmt.Sprintln(r.Subject, r.done)); err != nil {
		return err
	}
	r.Tell(fmt.Sprintf("Step %d of %d: %s (%s).", r.done, len(r.steps), s.what, r.names(changed)))
	return nil
}
