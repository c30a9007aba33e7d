package node

import (
	"sync"
	"time"
)

const repeatLogEvery = time.Minute

// A logThrottle keeps a lasting fault from flooding the log. It never forgets a subject, so
// subjects must be constants or the names of nodes and resources, whose number is bounded.
// It is safe for concurrent use.
type logThrottle struct {
	mu   sync.Mutex
	last map[string]time.Time
}

// allow reports whether to log about the subject now.
func (t *logThrottle) allow(subject string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if last, ok := t.last[subject]; ok && time.Since(last) < repeatLogEvery {
		return false
	}
	if t.last == nil {
		t.last = make(map[string]time.Time)
	}
	t.last[subject] = time.Now()
	return true
}
