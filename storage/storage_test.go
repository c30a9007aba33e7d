package storage

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/badgerdb"
	"github.com/paxoscommit/paxoscommit/wire"
)

var founding = wire.Founding{Founders: []wire.Node{{Name: "n1", Store: 11}, {Name: "n2", Store: 12}, {Name: "n3", Store: 13}}, Formed: true}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func record(counter uint64) *acceptor.Record {
	bal := ballot.Ballot{Round: 1 << 40, Node: 2, Boot: 300}
	roster := []wire.Member{{Branch: 1, Resource: "orders", Store: 1 << 63}, {Branch: 1 << 63, Resource: "billing", Store: 2}}
	return &acceptor.Record{
		Tx: wire.TxID{
			Cluster: wire.FirstMembership(founding.Founders).Cluster, Epoch: 1, StartMs: 1_800_000_000_000,
			TimeoutMs: 30_000, Caller: wire.CallerSDK, Initiator: 1<<64 - 1, Counter: counter,
		},
		MBal: bal,
		Accepted: []wire.Accepted{
			{Vote: wire.Vote{Value: wire.ValuePrepared, Roster: roster}},
			{Bal: bal, Vote: wire.Vote{Instance: 1, Value: wire.ValuePrepared}},
		},
		Decision: wire.Decision{Outcome: wire.Committed, Roster: roster},
		Finished: []wire.Instance{1},
	}
}

func TestReopen(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	must(t, s.SetFounding(founding))
	// More than one badger transaction can hold.
	var records []*acceptor.Record
	for counter := range uint64(10_000) {
		records = append(records, record(counter))
	}
	must(t, s.Commit(records))
	records[0].Finish(1 << 63)
	must(t, s.Commit(records[:1]))
	id := s.ID()
	must(t, s.Close())

	s = open(t, dir)
	if s.ID() != id || s.Boot() != 2 || !reflect.DeepEqual(s.Founding(), founding) {
		t.Errorf("id %v (was %v), boot %d, founding %v", s.ID(), id, s.Boot(), s.Founding())
	}
	if live, err := s.Live(); err != nil || !reflect.DeepEqual(live, records[1:]) {
		t.Errorf("%d live records, %v; want the %d that are not finished", len(live), err, len(records)-1)
	}
	if closed, err := s.Closed(records[0].Tx); err != nil || !reflect.DeepEqual(closed, records[0]) {
		t.Errorf("the closed record is %+v, %v", closed, err)
	}
	if closed, err := s.Closed(records[1].Tx); err != nil || closed != nil {
		t.Errorf("a live record reads as closed: %+v, %v", closed, err)
	}
	if other := open(t, t.TempDir()); other.ID() == id || other.Boot() != 1 {
		t.Errorf("a new store has id %v and boot %d", other.ID(), other.Boot())
	}
}

// Missing a closed record would forget a promise.
func TestEveryClosedRecordIsFound(t *testing.T) {
	const seed = 1
	rng, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
	var closed []*acceptor.Record
	for range 3 {
		s := open(t, dir)
		must(t, s.SetFounding(founding))
		for range 500 {
			// Few counters, so that slots collide, and times in no order.
			rec := record(rng.Uint64N(4))
			rec.Tx.StartMs, rec.Tx.TimeoutMs = rng.Int64N(1<<20)<<rng.IntN(28), rng.Uint32()>>rng.IntN(32)
			rec.Finish(1 << 63)
			closed = append(closed, rec)
		}
		must(t, s.Commit(closed[len(closed)-500:]))
		for _, want := range closed {
			if got, err := s.Closed(want.Tx); err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("seed %d: %v reads as %v, %v", seed, want.Tx, got, err)
			}
		}
		must(t, s.Close())
	}
}

func TestOpenRefuses(t *testing.T) {
	for want, c := range map[string]struct{ key, value string }{
		"run a newer pcnode":      {"m", "\x91\x02"},
		"its identity is damaged": {"m", "\x95\x01\x07"},
		"no node's identity":      {"somebody else's", "data"},
	} {
		dir := t.TempDir()
		db, err := badgerdb.Open(dir)
		must(t, err)
		var b badgerdb.Batch
		b.Put([]byte(c.key), []byte(c.value))
		must(t, db.Commit(&b))
		must(t, db.Close())
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
