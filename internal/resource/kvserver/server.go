// Package kvserver is the server behind rm/kv: a durable database of int64 counters
// with exclusive locks and prepared branches. It keeps every counter in memory
// too, and changes that copy only after the sync.
//
// Each connection's requests change branches and their locks under one mutex. A prepare,
// a commit or the rollback of a prepared branch is queued for a single writer, which syncs
// all that has arrived as one batch, and only then replies and frees locks.
package kvserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
	"github.com/paxoscommit/paxoscommit/wire"
)

type server struct {
	id       wire.StoreID
	counters *counters
	wake     chan struct{} // tells the writer that unwritten is not empty

	mu        sync.Mutex
	branches  map[string]*branch
	locks     map[string]*lock
	unwritten []write // at most two for each branch
}

// A session is a connection.
type session struct {
	send    func(kvproto.Message)
	working map[*branch]struct{} // guarded by server.mu
}

// A call is a request that awaits its reply.
type call struct {
	from *session
	id   uint64
}

func (c call) reply(m kvproto.Message) {
	m.ID = c.id
	if c.id != 0 {
		c.from.send(m)
	}
}

func (c call) answer(kind kvproto.Kind) { c.reply(kvproto.Message{Kind: kind}) }

func (c call) fail(why error) { c.reply(kvproto.Message{Kind: kvproto.Failed, Reason: why.Error()}) }

// Serve opens or creates the database in dir, and serves the clients that prove the
// secret. It returns nil when ctx ends, and an error as soon as a write fails.
// It closes l.
func Serve(ctx context.Context, l net.Listener, dir string, secret []byte, log *slog.Logger) error {
	defer l.Close()
	if len(secret) == 0 {
		return errors.New("the kv server needs a secret")
	}
	db, err := badgerdb.Open(dir)
	if err != nil {
		return err
	}
	s, err := load(db)
	if err != nil {
		return errors.Join(fmt.Errorf("read %s: %w", dir, err), db.Close())
	}
	log.Info("kv database is ready", "addr", l.Addr().String(), "store", s.id.String(), "prepared", len(s.branches))
	return errors.Join(s.serve(ctx, l, db.Commit, secret, log), db.Close())
}

func (s *server) serve(ctx context.Context, l net.Listener, commit func(*badgerdb.Batch) error, secret []byte, log *slog.Logger) error {
	ctx, stop := context.WithCancel(ctx)
	written := make(chan error, 1)
	go func() {
		written <- s.writeLoop(ctx, commit)
		stop()
	}()
	keys := credential.Fixed(kvproto.Role, secret).Keyring
	transport.Serve(ctx, l, func(raw net.Conn) {
		err := s.serveConn(ctx, raw, keys)
		log.Debug("kv connection ended", "peer", raw.RemoteAddr().String(), "error", err)
	})
	stop()
	return <-written
}

func (s *server) serveConn(ctx context.Context, raw net.Conn, keys *credential.Keyring) error {
	conn, err := kvproto.Protocol.Accept(ctx, raw, keys, func(transport.Principal, kvproto.Message) (kvproto.Message, error) {
		return kvproto.Message{Kind: kvproto.Hello, Database: s.id}, nil
	})
	if err != nil {
		return err
	}
	from := &session{send: conn.Send, working: map[*branch]struct{}{}}
	defer s.hangUp(from)
	return conn.Pump(ctx, func(batch []kvproto.Message) {
		for i := range batch {
			s.handle(call{from, batch[i].ID}, &batch[i])
		}
	})
}

func (s *server) hangUp(from *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range from.working {
		s.drop(b, errGone)
	}
}

func (s *server) handle(c call, m *kvproto.Message) {
	switch m.Kind {
	case kvproto.Get:
		c.reply(kvproto.Message{Kind: kvproto.Done, Value: s.counters.get(m.Key)})
	case kvproto.Scan:
		entries, more := s.counters.page(m.Key, m.After)
		c.reply(kvproto.Message{Kind: kvproto.Done, Entries: entries, More: more})
	default:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.transact(c, m)
	}
}

func (s *server) transact(c call, m *kvproto.Message) {
	switch m.Kind {
	case kvproto.Open, kvproto.Add, kvproto.Prepare:
		s.work(c, m)
	case kvproto.Abandon:
		s.abandon(c, m)
	case kvproto.Commit:
		s.finish(c, m.XID, wire.Committed)
	case kvproto.Rollback:
		s.finish(c, m.XID, wire.Aborted)
	case kvproto.List:
		s.list(c)
	default:
		c.fail(fmt.Errorf("unknown kind of request %d", m.Kind))
	}
}
