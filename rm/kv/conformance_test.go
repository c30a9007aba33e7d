package kv_test

import (
	"context"
	"math"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

func connect(t *testing.T, name, addr string) rmtest.Subject {
	application := must(kv.Open(name, "kv://:"+secret+"@"+addr))
	t.Cleanup(func() { application.Close() })
	add := func(ctx context.Context, w rm.Work, key string, delta int64) error {
		_, err := application.Add(ctx, tx{Work: w}, key, delta)
		return err
	}
	return rmtest.Subject{
		Source:   application,
		Resource: open(t, addr),
		Add:      add,
		Read:     application.Get,
		Spoil: func(ctx context.Context, w rm.Work) {
			_ = add(ctx, w, "overflow", math.MaxInt64)
			_ = add(ctx, w, "overflow", 1)
		},
	}
}

func TestConformance(t *testing.T) {
	srv := startServer(t)
	s := connect(t, "bank", srv.Addr)
	s.Addr, s.Connect = srv.Addr, connect
	s.Restart = func(t *testing.T) { srv.restart(t) }
	s.Other = func(t *testing.T) string { return startServer(t).Addr }
	rmtest.Run(t, s)
}
