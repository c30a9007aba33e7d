// Package coordinator is the server of plain two-phase commit with presumed abort.
// It is built as a node is: the same transport, store and group commit.
//
// One loop feeds the applications' messages to a table of twopc.Coordinators, syncs the
// commit log, and only then sends the answers. A sweep for each resource finishes the
// branches that applications have left prepared.
package coordinator

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/twopc/plain"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	inboxSize = 256
	tickEvery = 250 * time.Millisecond
)

// Config describes a coordinator.
type Config struct {
	Dir                   string // of its log
	Listen, MetricsListen string
	Token                 []byte
	Resources             map[string]rm.Resource
	Log                   *slog.Logger
}

type server struct {
	cfg      Config
	counters telemetry.Counters
	inbox    chan event
	sweeps   []*sweep

	// Only the loop's goroutine uses these.
	table   *table
	answers []answer
}

type link struct {
	conn      *transport.Conn[plain.Message]
	unflushed bool
}

// An event is a batch of messages from a link, or else a function for the loop to run.
type event struct {
	link     *link
	messages []plain.Message
	run      func()
}

type answer struct {
	to *link
	plain.Message
}

// Run serves until ctx ends or the log fails.
func Run(ctx context.Context, cfg Config) (err error) {
	s := &server{cfg: cfg, inbox: make(chan event, inboxSize)}
	log, err := openLog(cfg.Dir, &s.counters)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, log.close()) }()
	s.table = newTable(log)

	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	if err := s.serveMetrics(ctx, &tasks); err != nil {
		return err
	}
	l, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		return err
	}
	for name, r := range cfg.Resources {
		sw := &sweep{server: s, name: name, resource: r, hurry: make(chan struct{}, 1)}
		s.sweeps = append(s.sweeps, sw)
		tasks.Go(func() { sw.run(ctx) })
	}
	tasks.Go(func() { transport.Serve(ctx, l, func(raw net.Conn) { s.accept(ctx, raw) }) })
	return s.loop(ctx)
}

func (s *server) serveMetrics(ctx context.Context, tasks *sync.WaitGroup) error {
	handler, err := telemetry.Handler(telemetry.Source{Started: time.Now(), Counters: &s.counters})
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", s.cfg.MetricsListen)
	if err != nil {
		return err
	}
	keys := credential.Fixed(transport.RoleApplication, s.cfg.Token).Keyring
	tasks.Go(func() { _ = transport.ServeHTTP(ctx, l, keys, handler, s.cfg.Log) }) // whoever scrapes it notices a failure
	return nil
}

func (s *server) post(ctx context.Context, e event) {
	select {
	case s.inbox <- e:
	case <-ctx.Done():
	}
}

func (s *server) accept(ctx context.Context, raw net.Conn) {
	life, hangUp := context.WithCancel(ctx)
	defer hangUp()
	session := wire.Incarnation(rand.Uint64())
	keys := credential.Fixed(transport.RoleApplication, s.cfg.Token).Keyring
	conn, err := plain.Protocol.Accept(ctx, raw, keys, func(transport.Principal, plain.Message) (plain.Message, error) {
		// The session is registered before the welcome is sent. Otherwise a sweep could find
		// one of its branches, and take the session for one that has ended.
		s.post(ctx, event{run: func() { s.table.sessions[session] = hangUp }})
		return plain.Message{Tx: wire.TxID{Cluster: s.table.log.tag, Initiator: session}}, nil
	})
	if err == nil {
		l := &link{conn: conn}
		_ = conn.Pump(life, func(batch []plain.Message) { s.post(ctx, event{link: l, messages: slices.Clone(batch)}) })
	}
	s.post(ctx, event{run: func() {
		s.table.endSession(session)
		for _, sw := range s.sweeps {
			sw.hasten()
		}
	}})
}

// loop is the log's one writer. Each round takes all that arrived during the last
// one's sync.
func (s *server) loop(ctx context.Context) error {
	tick := time.NewTicker(tickEvery)
	defer tick.Stop()
	for {
		select {
		case first := <-s.inbox:
			s.handle(first)
		case now := <-tick.C:
			s.table.timeOut(now.UnixMilli())
		case <-ctx.Done():
			return nil
		}
		for range len(s.inbox) {
			s.handle(<-s.inbox)
		}
		if s.table.log.sync() != nil {
			return nil // closing the log reports it
		}
		s.send()
	}
}

func (s *server) handle(e event) {
	if e.run != nil {
		e.run()
	}
	s.counters.Received.Add(int64(len(e.messages)))
	for _, m := range e.messages {
		if reply := s.table.receive(m); reply.Kind != 0 {
			s.answers = append(s.answers, answer{e.link, reply})
		}
	}
}

// send queues every answer before it wakes a writer, so that each connection gets
// one write.
func (s *server) send() {
	s.counters.Sent.Add(int64(len(s.answers)))
	for _, a := range s.answers {
		a.to.conn.Queue(a.Message)
		a.to.unflushed = true
	}
	for _, a := range s.answers {
		if a.to.unflushed {
			a.to.unflushed = false
			a.to.conn.Flush()
		}
	}
	s.answers = s.answers[:0]
}
