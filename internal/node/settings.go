package node

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// checkSettingsEvery is how often a resource's settings are checked while its server stays up.
const checkSettingsEvery = 10 * time.Minute

// settingsCheck is the state of the checks of one resource's settings.
type settingsCheck struct {
	running   atomic.Bool
	checkedAt time.Time // it belongs to the loop
	probe     probe     // whether it would take a transaction
}

// watchSettings starts a check of a resource that has just been listed, if one is due.
func (s *sweeper) watchSettings(ctx context.Context, r *resource, newlyReached bool) {
	if newlyReached || time.Since(r.settings.checkedAt) > checkSettingsEvery {
		r.settings.checkedAt = time.Now()
		s.sched.spawn(func() { s.checkSettings(ctx, r) })
	}
}

// checkSettings logs what is wrong with the way that a resource is set up. It runs off the loop.
func (s *sweeper) checkSettings(ctx context.Context, r *resource) {
	if r.settings.running.Swap(true) {
		return
	}
	defer r.settings.running.Store(false)
	call, cancel := context.WithTimeout(ctx, limit.ResourceCall)
	defer cancel()
	if c, ok := r.Resource.(kinds.Checker); ok {
		if err := c.Check(call); err != nil && call.Err() == nil {
			s.log.Error("a resource is set up wrongly", "resource", r.name, "error", err)
		}
	}
	for _, risk := range setup.Risks(call, r.Resource) {
		s.log.Warn("a resource is set up in a risky way", "resource", r.name, "risk", risk.What, "fix", risk.Fix)
	}
}
