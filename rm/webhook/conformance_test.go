package webhook_test

import (
	"context"
	"log/slog"
	"net"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvhook"
	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/rm"
)

const secret = "correct-horse-battery-staple"

func TestMain(m *testing.M) {
	rmtest.Main(m, func(ctx context.Context, l net.Listener, dir string) error {
		return kvhook.Serve(ctx, l, dir, []byte(secret), slog.New(slog.DiscardHandler))
	})
}

// oneBranch is a transaction whose only branch has begun.
type oneBranch struct{ rm.Work }

func (tx oneBranch) Enlist(context.Context, rm.Source) (rm.Work, error) { return tx.Work, nil }

func connect(t *testing.T, name, addr string) rmtest.Subject {
	open := func() *kvhook.Client {
		c, err := kvhook.Open(name, "http://:"+secret+"@"+addr+kvhook.Path)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
		return c
	}
	application := open()
	add := func(ctx context.Context, w rm.Work, key string, delta int64) error {
		return application.Add(ctx, oneBranch{w}, key, delta)
	}
	return rmtest.Subject{
		Source:   application,
		Resource: open(),
		Add:      add,
		Read: func(ctx context.Context, key string) (value int64, err error) {
			err = application.Scan(ctx, key, func(found string, v int64) error {
				if found == key {
					value = v
				}
				return nil
			})
			return value, err
		},
		Spoil: func(ctx context.Context, w rm.Work) { _ = add(ctx, w, "", 1) },
		Look:  func(ctx context.Context, w rm.Work) error { return add(ctx, w, rmtest.NewXID().String(), 0) },
	}
}

func TestConformance(t *testing.T) {
	service := rmtest.StartServer(t)
	s := connect(t, "bank", service.Addr)
	s.Addr, s.Connect = service.Addr, connect
	s.Restart = func(t *testing.T) { service.Restart(t) }
	s.Other = func(t *testing.T) string { return rmtest.StartServer(t).Addr }
	rmtest.Run(t, s)
}
