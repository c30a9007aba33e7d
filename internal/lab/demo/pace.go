package demo

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// A run of transfers ends at either bound, so that a slow disk shows in the
	// figure and does not stretch the demo.
	mostTransfers = 100
	tradeTime     = 2 * time.Second
	// actTimeout ends an act that has gone wrong. Each act has its own, since a
	// slow one says nothing about the next.
	actTimeout = time.Minute
)

// An act is one part of the story.
type act struct {
	name string
	run  func(context.Context) error
}

// perform runs the acts in order, and names the one that fails.
func perform(ctx context.Context, acts ...act) error {
	for _, a := range acts {
		bounded, cancel := context.WithTimeout(ctx, actTimeout)
		err := a.run(bounded)
		late := errors.Is(bounded.Err(), context.DeadlineExceeded)
		cancel()
		switch {
		case err != nil && late:
			return fmt.Errorf("%s: gave up after %v: %w", a.name, actTimeout, err)
		case err != nil:
			return fmt.Errorf("%s: %w", a.name, err)
		}
	}
	return nil
}

// timeTransfers repeats a transfer, at least once, and returns how often and its mean time.
func timeTransfers(transfer func() error) (count int, each time.Duration, err error) {
	began := time.Now()
	for ; count == 0 || (count < mostTransfers && time.Since(began) < tradeTime); count++ {
		if err := transfer(); err != nil {
			return 0, 0, err
		}
	}
	return count, time.Since(began) / time.Duration(count), nil
}
