package demo

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestASlowMachineMakesFewerTransfers(t *testing.T) {
	for took, want := range map[time.Duration]int{3 * time.Millisecond: 100, 90 * time.Millisecond: 23, 5 * time.Second: 1} {
		synctest.Test(t, func(t *testing.T) {
			made := 0
			count, each, err := timeTransfers(func() error { made++; time.Sleep(took); return nil })
			if count != want || made != want || each != took || err != nil {
				t.Errorf("at %v: made %d, want %d; reported %d at %v, %v", took, made, want, count, each, err)
			}
		})
	}
	refused := errors.New("refused")
	if _, _, err := timeTransfers(func() error { return refused }); !errors.Is(err, refused) {
		t.Errorf("a transfer's error became %v", err)
	}
}

func TestOnlyAnActThatHangsIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := act{"slow", func(ctx context.Context) error { time.Sleep(actTimeout - time.Second); return ctx.Err() }}
		hung := act{"hung", func(ctx context.Context) error { <-ctx.Done(); return errors.New("no answer") }}
		failed := act{"failed", func(context.Context) error { return errors.New("refused") }}
		for want, last := range map[string]act{"hung: gave up after 1m0s: no answer": hung, "failed: refused": failed} {
			if err := perform(t.Context(), slow, slow, last, failed); err == nil || err.Error() != want {
				t.Errorf("got %v, want %s", err, want)
			}
		}
	})
}
