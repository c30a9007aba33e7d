// Package timeline tells what happens in a chaos run as it happens.
package timeline

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
)

// A Timeline is safe for concurrent use.
type Timeline struct {
	mu    sync.Mutex
	began time.Time
	file  *os.File
	live  io.Writer
}

// Create starts a timeline in a new file, and on live unless that is nil.
func Create(path string, live io.Writer) (*Timeline, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if live == nil {
		live = io.Discard
	}
	return &Timeline{began: time.Now(), file: file, live: live}, nil
}

// Say adds a line. The file also gets the time of day, which the logs go by.
func (t *Timeline) Say(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	line := fmt.Sprintf("%6.2fs  %s", time.Since(t.began).Seconds(), fmt.Sprintf(format, args...))
	fmt.Fprintln(t.live, line)
	fmt.Fprintln(t.file, time.Now().Format("15:04:05.000"), line)
}

// ShowThroughput says what was reported in each second, until stop is called.
func (t *Timeline) ShowThroughput(reported func() history.Counts) (stop func()) {
	stopped := make(chan struct{})
	var showing sync.WaitGroup
	showing.Go(func() {
		seconds := time.NewTicker(time.Second)
		defer seconds.Stop()
		for before := reported(); ; {
			select {
			case <-seconds.C:
			case <-stopped:
				return
			}
			now := reported()
			t.Say("%7d committed %5d aborted %4d unknown", now.Committed-before.Committed, now.Aborted-before.Aborted, now.Unknown-before.Unknown)
			before = now
		}
	})
	return func() {
		close(stopped)
		showing.Wait()
	}
}

// Close closes the file.
func (t *Timeline) Close() error { return t.file.Close() }
