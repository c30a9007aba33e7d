package node

import (
	"sync"
	"time"
)

const noticeEvery = time.Minute

// notices keeps a lasting fault from flooding the log. Its subjects come from
// the configuration, which bounds their number.
type notices struct {
	mu   sync.Mutex
	last map[string]time.Time
}

// due reports whether to log about the subject now.
func (ns *notices) due(subject string) bool {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if last, ok := ns.last[subject]; ok && time.Since(last) < noticeEvery {
		return false
	}
	if ns.last == nil {
		ns.last = make(map[string]time.Time)
	}
	ns.last[subject] = time.Now()
	return true
}
