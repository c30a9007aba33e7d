package postgres

import (
	"runtime"
	"testing"
	"time"
)

// The server is stuck in a write, which no statement's timeout interrupts.
func TestAnApplicationThatFreezesWhileReadingLosesItsLocks(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has TCP_USER_TIMEOUT")
	}
	url, ctx := server(t).URL(), t.Context()
	a := poolApp(t, oneConn(t, url))
	var b trial
	timeout := 250 * time.Millisecond
	eventually(t, "a branch got its lock in time", func() bool {
		if timeout *= 2; b.Work != nil {
			b.Release()
		}
		b = a.begin(t, timeout)
		return a.exec(ctx, b.Work, addSQL, b.key, 1) == nil
	})
	a.queryRow(ctx, b.Work, "SELECT repeat('x', 10000), generate_series(1, 1000000)")
	query(t, url, "SET lock_timeout = '1min'; "+insert(b.key)[0])
}
