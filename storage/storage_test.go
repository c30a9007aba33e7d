package storage

import (
	"cmp"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string) *Store {
	t.Helper()
	s, err := Open(dir)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func record(counter uint64) *acceptor.Record {
	bal := ballot.Ballot{Round: 1 << 40, Epoch: 1<<16 - 1, Node: 2, Boot: 300}
	roster := []wire.Member{{Branch: 1, Resource: "orders", Store: 1 << 63}, {Branch: 1 << 63, Resource: "billing", Store: 2, Serial: 1 << 50}}
	return &acceptor.Record{
		Tx: wire.TxID{
			Cluster: 7, Epoch: 1, StartMs: 1_800_000_000_000,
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
	// More than one badger transaction can hold.
	var records []*acceptor.Record
	for counter := range uint64(10_000) {
		records = append(records, record(counter))
	}
	must(t, s.Commit(records, nil))
	records[0].Finish(1 << 63)
	must(t, s.Commit(records[:1], nil))
	id := s.ID()
	must(t, s.Close())

	s = open(t, dir)
	if s.ID() != id || s.Boot() != 2 {
		t.Errorf("id %v (was %v), boot %d", s.ID(), id, s.Boot())
	}
	if live := s.Live(); !reflect.DeepEqual(live, records[1:]) {
		t.Errorf("%d live records, want the %d that are not finished", len(live), len(records)-1)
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

// Through any mix of votes, recoveries, finishes and restarts, every promise and
// vote is there, and nothing reads as closed that was not.
func TestTheStoreAgreesWithAMap(t *testing.T) {
	const seed = 1
	rng, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
	truth, reopened := make(map[wire.TxID]*acceptor.Record), 0
	for boot := range uint64(12) {
		s := open(t, dir)
		live := make(map[wire.TxID]*acceptor.Record)
		for _, rec := range s.Live() {
			live[rec.Tx] = rec
		}
		for id, want := range truth {
			got, err := s.Closed(id)
			if must(t, err); live[id] != nil {
				got = live[id]
			}
			if got == nil || got.MBal != want.MBal || !reflect.DeepEqual(got.Accepted, want.Accepted) ||
				got.Closed() != (live[id] == nil) || got.Closed() && !want.Closed() {
				t.Fatalf("seed %d: got %+v, want %+v", seed, got, want)
			}
			if want.Closed() && !got.Closed() {
				reopened++
			}
			truth[id] = got
		}
		for range 60 {
			var batch []*acceptor.Record
			for _, n := range rng.Perm(40)[:1+rng.IntN(4)] {
				model := record(20*boot + uint64(n))
				rec := cmp.Or(truth[model.Tx], &acceptor.Record{Tx: model.Tx})
				truth[rec.Tx], batch = rec, append(batch, rec)
				rec.Phase2b(wire.Phase2a{Votes: []wire.Vote{model.Accepted[0].Vote}})
				switch rng.IntN(8) {
				case 0:
					rec.Phase2b(wire.Phase2a{Votes: []wire.Vote{{Instance: 1 + wire.Instance(rng.IntN(9)), Value: wire.ValuePrepared}}})
				case 1:
					rec.Phase2b(wire.Phase2a{Bal: ballot.Ballot{Round: rec.MBal.Round + 1}, Votes: []wire.Vote{{Value: wire.ValueAborted}}})
				case 2:
					rec.Finish(1)
				case 3, 4, 5:
					rec.Finish(1, 1<<63)
				}
			}
			must(t, s.Commit(batch, nil))
		}
		must(t, s.Close())
	}
	if reopened == 0 {
		t.Errorf("seed %d: no page outlived one of its records", seed)
	}
}

func TestAFinishedCommitLeavesOneEntry(t *testing.T) {
	dir, model := t.TempDir(), record(1)
	s, rec := open(t, dir), &acceptor.Record{Tx: model.Tx, Accepted: model.Accepted[:1]}
	must(t, s.Commit([]*acceptor.Record{rec}, nil))
	rec.Finish(1, 1<<63)
	must(t, s.Commit([]*acceptor.Record{rec}, nil))
	must(t, s.Close())

	s = open(t, dir)
	var kinds []byte
	must(t, s.db.Scan(nil, func(key, _ []byte) error { kinds = append(kinds, key[0]); return nil }))
	if got, err := s.Closed(rec.Tx); err != nil || !reflect.DeepEqual(got, rec) || len(s.Live()) > 0 || string(kinds) != "mrw" {
		t.Errorf("the store has the keys %q, and the record %+v, %v", kinds, got, err)
	}
}

// Missing a closed record would forget a promise.
func TestEveryClosedRecordIsFound(t *testing.T) {
	const seed = 1
	rng, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
	var closed []*acceptor.Record
	for range 3 {
		s := open(t, dir)
		for range 500 {
			// Few counters, so that slots collide, and times in no order.
			rec := record(rng.Uint64N(4))
			rec.Tx.StartMs, rec.Tx.TimeoutMs = rng.Int64N(1<<20)<<rng.IntN(28), rng.Uint32()>>rng.IntN(32)
			rec.Finish(1 << 63)
			closed = append(closed, rec)
		}
		must(t, s.Commit(closed[len(closed)-500:], nil))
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
		"a newer pcnode":        {"m", "\x91\x03"},
		"damaged: its identity": {"m", "\x95\x01\x07"},
		"no node's identity":    {"somebody else's", "data"},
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

func TestARecordOfTheLargestRosterFitsInABlock(t *testing.T) {
	rec := record(1)
	rec.Accepted, rec.Finished, rec.Decision.Roster = rec.Accepted[:1], nil, nil
	for i := range wire.Instance(wire.MaxBranches) {
		m := wire.Member{Branch: 1<<63 + i, Resource: strings.Repeat("r", limit.Name), Store: 1 << 63, Serial: 1 << 63}
		origin := wire.Origin{Term: 1 << 63, Position: 1 << 63}
		rec.Accepted = append(rec.Accepted, wire.Accepted{Bal: rec.MBal, Vote: wire.Vote{Instance: m.Branch, Value: wire.ValuePrepared, Origin: origin}})
		rec.Finished, rec.Decision.Roster = append(rec.Finished, m.Branch), append(rec.Decision.Roster, m)
	}
	rec.Accepted[0].Vote.Roster = rec.Decision.Roster
	if size := len(storeformat.AppendRecord(new(pack.Writer), nil, rec)); size > badgerdb.BlockSize {
		t.Errorf("the record takes %d bytes, and a block has %d", size, badgerdb.BlockSize)
	}
}
