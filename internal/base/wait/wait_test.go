package wait

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleep(t *testing.T) {
	for _, c := range []struct {
		name                 string
		sleep, timeout, took time.Duration
		err                  error
	}{
		{"in full", time.Second, time.Hour, time.Second, nil},
		{"cut short", time.Hour, time.Second, time.Second, context.DeadlineExceeded},
		{"until a past moment", -time.Second, time.Hour, 0, nil},
		{"for no time, with a context that has ended", 0, 0, 0, context.DeadlineExceeded},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), c.timeout)
			defer cancel()
			began := time.Now()
			if err := Sleep(ctx, c.sleep); !errors.Is(err, c.err) || time.Since(began) != c.took {
				t.Errorf("%s: %v after %v, want %v after %v", c.name, err, time.Since(began), c.err, c.took)
			}
		})
	}
}
