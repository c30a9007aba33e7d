//go:build !linux

package alarm

import "time"

// An Alarm is the runtime's own timer, which kqueue makes precise enough.
type Alarm struct{}

// New returns an Alarm, which must be closed.
func New() (*Alarm, error) { return new(Alarm), nil }

// Sleep returns after d at the earliest.
func (*Alarm) Sleep(d time.Duration) { time.Sleep(d) }

// Close does nothing.
func (*Alarm) Close() {}
