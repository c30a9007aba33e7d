package kv_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), secret) {
		t.Errorf("got %v, want an error with %q and no secret", err, text)
	}
}

func wantValue(t *testing.T, s *kv.Store, key string, want int64) {
	t.Helper()
	if got, err := s.Get(t.Context(), key); got != want || err != nil {
		t.Errorf("%s is %d, %v; want %d", key, got, err, want)
	}
}

func wantLocked(t *testing.T, s *kv.Store, key string) {
	t.Helper()
	x := begin(t, s)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := s.Add(ctx, x, key, 1); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("adding to %s gave %v, want a wait for its lock", key, err)
	}
}

func TestOpenNamesTheFaultAndNotTheSecret(t *testing.T) {
	for url, want := range map[string]string{
		"":                                   "scheme",
		"hunter2":                            "scheme",
		"hunter2://:x@127.0.0.1:1":           "scheme",
		"kv::hunter2@127.0.0.1:1":            "no secret",
		"kv://127.0.0.1:1":                   "no secret",
		"kv://hunter2@127.0.0.1:1":           "no secret",
		"kv://me:hunter2@127.0.0.1:1":        "user name",
		"kv://:hunter2":                      "does not parse",
		"kv://:hunter2%zz@127.0.0.1:1":       "does not parse",
		"kv://:hunter2/x@127.0.0.1:1":        "does not parse",
		"kv://:x@hunter2:1/y@127.0.0.1:1":    "path",
		"kv://:hunter2@127.0.0.1:1?tls=true": "query",
		"kv://:hunter2@:1":                   "no host",
		"kv://:hunter2@127.0.0.1":            "no port",
		"kv://:hunter2@127.0.0.1:65536":      "no port",
	} {
		_, err := kv.Open("bank", url)
		wantError(t, err, want)
	}
	for _, name := range []string{"", strings.Repeat(secret, 10)} {
		_, err := kv.Open(name, "kv://:x@127.0.0.1:1")
		wantError(t, err, "name")
	}
}

func TestTheSecretMustMatch(t *testing.T) {
	addr := startServer(t).Addr
	escaped, wrong := must(kv.Open("bank", "kv://:hunter%32@"+addr)), must(kv.Open("bank", "kv://:hunter22@"+addr))
	defer escaped.Close()
	defer wrong.Close()
	wantValue(t, escaped, "k", 0)
	_, err := wrong.Get(t.Context(), "k")
	if wantError(t, err, "bank"); !errors.Is(err, transport.ErrCredential) {
		t.Errorf("got %v, want %v", err, transport.ErrCredential)
	}
}

func TestAddSeesItsOwnWritesAndGetDoesNot(t *testing.T) {
	s := open(t, startServer(t).Addr)
	x := begin(t, s, "k")
	if got := must(s.Add(t.Context(), x, "k", -8)); got != -7 {
		t.Errorf("Add returned %d, want -7", got)
	}
	check(t, x.Prepare(t.Context()))
	wantValue(t, s, "k", 0)
	_, err := s.Add(t.Context(), x, "k", 1)
	wantError(t, err, "prepare already")
	check(t, x.Finish(t.Context(), wire.Committed))
	wantValue(t, s, "k", -7)
}

func TestAnyFailureAbortsTheBranchAndFreesItsLocks(t *testing.T) {
	s := open(t, startServer(t).Addr)
	defer begin(t, s, "held").Release()
	for _, c := range []struct {
		key     string
		timeout time.Duration
		want    string
	}{
		{"", testTimeout, "a key has 1 to 200 bytes"},
		{strings.Repeat("k", 201), testTimeout, "a key has 1 to 200 bytes"},
		{"k", testTimeout, "overflows"},
		{"free", 0, "deadline exceeded"},
		{"held", 20 * time.Millisecond, "deadline exceeded"},
	} {
		x := begin(t, s, "k")
		ctx, cancel := context.WithTimeout(t.Context(), c.timeout)
		_, err := s.Add(ctx, x, c.key, math.MaxInt64)
		cancel()
		wantError(t, err, c.want)
		begin(t, s, "k").Release()
		wantError(t, x.Prepare(t.Context()), c.want)
		check(t, x.Finish(t.Context(), wire.Aborted))
	}
}

func TestTheTimeoutEndsAWait(t *testing.T) {
	s := open(t, startServer(t).Addr)
	begin(t, s, "k")
	x := tx{Work: must(s.Begin(t.Context(), rmtest.NewXID(), 50*time.Millisecond))}
	_, err := s.Add(t.Context(), x, "k", 1)
	wantError(t, err, "timeout has passed")
}

func TestMisuseChangesNothing(t *testing.T) {
	addr, ctx := startServer(t).Addr, t.Context()
	s := open(t, addr)
	_, err := s.Begin(ctx, rmtest.NewXID(), 0)
	wantError(t, err, "positive timeout")
	_, err = open(t, addr).Add(ctx, begin(t, s), "k", 1)
	wantError(t, err, "not begun by this handle")
	if err := begin(t, s, "k").Finish(ctx, wire.Committed); !errors.Is(err, rm.ErrNotPrepared) {
		t.Errorf("committing unprepared work gave %v", err)
	}

	x := begin(t, s, "k")
	check(t, x.Prepare(ctx))
	wantError(t, s.Finish(ctx, x.xid, wire.Undecided), "undecided")
	wantError(t, x.Finish(ctx, wire.Undecided), "undecided")
	twin := must(s.Begin(ctx, x.xid, time.Hour))
	wantError(t, twin.Prepare(ctx), "in use")
	check(t, twin.Finish(ctx, wire.Aborted))
	check(t, s.Finish(ctx, x.xid, wire.Committed))
	wantValue(t, s, "k", 1)
}

func TestCloseDropsUnpreparedWork(t *testing.T) {
	addr := startServer(t).Addr
	s := open(t, addr)
	x := begin(t, s, "k")
	check(t, s.Close())
	begin(t, open(t, addr), "k")
	wantError(t, x.Prepare(t.Context()), "closed")
	_, err := s.Get(t.Context(), "k")
	wantError(t, err, "closed")
}

func TestScanPagesInKeyOrder(t *testing.T) {
	s := open(t, startServer(t).Addr)
	const n = 2500
	key := func(i int) string { return fmt.Sprintf("m/%04d", i) }
	for part := range 5 {
		keys := []string{"m", "n"}
		for i := part; i < n; i += 5 {
			keys = append(keys, key(i))
		}
		check(t, begin(t, s, keys...).commit(t.Context()))
	}
	check(t, begin(t, s, "m/prepared").Prepare(t.Context()))
	seen := 0
	check(t, s.Scan(t.Context(), "m/", func(k string, v int64) error {
		if seen++; k != key(seen-1) || v != 1 {
			return fmt.Errorf("entry %d is %s = %d", seen, k, v)
		}
		return nil
	}))
	if seen != n {
		t.Errorf("%d entries, want %d", seen, n)
	}
	errStop := errors.New("stop")
	if err := s.Scan(t.Context(), "", func(string, int64) error { return errStop }); !errors.Is(err, errStop) {
		t.Errorf("got %v, want the callback's error", err)
	}
	wantError(t, s.Scan(t.Context(), strings.Repeat("k", 201), nil), "at most 200 bytes")
}

func TestApplicationsLinkNoServerCode(t *testing.T) {
	deps := string(must(exec.Command("go", "list", "-deps", ".").Output()))
	for _, name := range []string{"badger", "memberlist", "paxoscommit/client"} {
		if strings.Contains(deps, name) {
			t.Errorf("rm/kv depends on %s", name)
		}
	}
}
