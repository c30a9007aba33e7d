// Package wait pauses a goroutine for as long as its context lasts.
package wait

import (
	"context"
	"time"
)

// Sleep pauses for d, or until ctx ends if that is sooner. It returns ctx's error, so a
// loop that sleeps stops even when d is zero or negative.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
