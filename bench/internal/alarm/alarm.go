// Package alarm sleeps precisely. An idle Go process on Linux wakes for its timers
// only in whole milliseconds, which is longer than a commit.
package alarm

import (
	"context"
	"time"
)

// beat is how late a timer may fire while Sharpen runs.
const beat = 100 * time.Microsecond

// Sharpen makes every timer of the process precise until ctx ends, by keeping the
// scheduler awake.
func Sharpen(ctx context.Context) error {
	a, err := New()
	if err != nil {
		return err
	}
	go func() {
		defer a.Close()
		for ctx.Err() == nil {
			a.Sleep(beat)
		}
	}()
	return nil
}
