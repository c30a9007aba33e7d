package kvserver

import (
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
)

type message = kvproto.Message

// A rig drives a server with no network, and is its writer.
type rig struct {
	*server
	t       *testing.T
	db      *badgerdb.DB
	from    *session
	lastID  uint64
	replies map[uint64]message // guarded by server.mu
}

func openDB(t *testing.T, dir string) *badgerdb.DB {
	t.Helper()
	db, err := badgerdb.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func newRig(t *testing.T) *rig { return loadRig(t, openDB(t, t.TempDir())) }

func loadRig(t *testing.T, db *badgerdb.DB) *rig {
	t.Helper()
	s, err := load(db)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{server: s, t: t, db: db, replies: map[uint64]message{}}
	r.from = &session{working: map[*branch]struct{}{}, send: func(m message) {
		if _, again := r.replies[m.ID]; again {
			t.Errorf("request %d was answered twice", m.ID)
		}
		r.replies[m.ID] = m
	}}
	t.Cleanup(func() { s.hangUp(r.from) })
	return r
}

func (r *rig) send(m message) uint64 {
	r.lastID++
	r.handle(call{r.from, r.lastID}, &m)
	return r.lastID
}

func (r *rig) ask(kind kvproto.Kind, xid string) uint64 { return r.send(message{Kind: kind, XID: xid}) }

// begin sends a branch's first Add.
func (r *rig) begin(xid, key string, delta int64) uint64 {
	return r.send(message{Kind: kvproto.Add, XID: xid, Key: key, Value: delta, TimeoutMs: 3_600_000})
}

func (r *rig) more(xid, key string, delta int64) uint64 {
	return r.send(message{Kind: kvproto.Add, XID: xid, Key: key, Value: delta})
}

// sync runs the writer once, and returns the number of its commits.
func (r *rig) sync() (commits int) {
	r.t.Helper()
	writes := r.unwritten
	r.unwritten = nil
	err := r.writeAll(writes, new(recordBatch), func(b *badgerdb.Batch) error {
		commits++
		return r.db.Commit(b)
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return commits
}

func (r *rig) commit(xid string) {
	r.t.Helper()
	for _, kind := range []kvproto.Kind{kvproto.Prepare, kvproto.Commit} {
		id := r.ask(kind, xid)
		r.sync()
		r.want(id, kvproto.Done)
	}
}

func (r *rig) want(id uint64, kind kvproto.Kind) message {
	r.t.Helper()
	m := r.replies[id]
	if m.Kind != kind {
		r.t.Fatalf("reply %+v, want kind %d", m, kind)
	}
	return m
}

func (r *rig) wantNoReply(id uint64) {
	r.t.Helper()
	r.want(id, 0)
}

func (r *rig) wantValue(id uint64, value int64) {
	r.t.Helper()
	if got := r.want(id, kvproto.Done).Value; got != value {
		r.t.Fatalf("value %d, want %d", got, value)
	}
}

func (r *rig) wantFailure(id uint64, reason string) {
	r.t.Helper()
	if got := r.want(id, kvproto.Failed).Reason; !strings.Contains(got, reason) {
		r.t.Fatalf("reason %q, want %q", got, reason)
	}
}

func (r *rig) wantStored(key string, value int64) {
	r.t.Helper()
	r.wantValue(r.send(message{Kind: kvproto.Get, Key: key}), value)
}

func (r *rig) wantListed(n int) message {
	r.t.Helper()
	m := r.want(r.ask(kvproto.List, ""), kvproto.Done)
	if len(m.XIDs) != n {
		r.t.Fatalf("%d branches are listed, want %d", len(m.XIDs), n)
	}
	return m
}
