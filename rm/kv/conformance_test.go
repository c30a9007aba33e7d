package kv_test

import (
	"context"
	"math"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
)

func TestConformance(t *testing.T) {
	srv := startServer(t)
	application := open(t, srv.addr)
	add := func(ctx context.Context, w rm.Work, key string, delta int64) error {
		_, err := application.Add(ctx, tx{Work: w}, key, delta)
		return err
	}
	rmtest.Run(t, rmtest.Subject{
		Source:   application,
		Resource: open(t, srv.addr),
		Add:      add,
		Read:     application.Get,
		Spoil: func(ctx context.Context, w rm.Work) {
			_ = add(ctx, w, "overflow", math.MaxInt64)
			_ = add(ctx, w, "overflow", 1)
		},
		Restart: func(t *testing.T) { srv.restart(t) },
	})
}
