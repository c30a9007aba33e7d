package storage

import (
	"bytes"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

// voted returns an open commit of two branches that no recovery has touched.
func voted(counter uint64, deadlineMs int64) *acceptor.Record {
	model := record(counter)
	model.Tx.StartMs = deadlineMs - int64(model.Tx.TimeoutMs)
	return &acceptor.Record{Tx: model.Tx, Accepted: []wire.Accepted{
		model.Accepted[0],
		{Vote: wire.Vote{Instance: 1, Value: wire.ValuePrepared}},
		{Vote: wire.Vote{Instance: 1 << 63, Value: wire.ValuePrepared}},
	}}
}

func finished(rec *acceptor.Record) *acceptor.Record {
	rec.Finish(1, 1<<63)
	return rec
}

func commit(t testing.TB, s *Store, records ...*acceptor.Record) {
	t.Helper()
	must(t, s.Commit(records, nil))
}

// stored returns the ids that are on disk, in key order.
func stored(t testing.TB, s *Store) (ids []wire.TxID) {
	must(t, s.db.Scan([]byte{storeformat.KeyRecord}, func(key, _ []byte) error {
		ids = append(ids, storeformat.ParseKey(key, s.meta.Cluster))
		return nil
	}))
	return ids
}

func collecting(s *Store) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hasGarbage()
}

func awaitCollection(t testing.TB, s *Store) {
	for deadline := time.Now().Add(time.Minute); collecting(s); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("an idle store did not finish deleting")
		}
	}
}

func scanAll(t *testing.T, s *Store, limit int) (all []*acceptor.Record) {
	for before := (wire.TxID{}); ; before = all[len(all)-1].Tx {
		page, err := s.Scan(before, limit)
		if must(t, err); len(page) > limit {
			t.Fatalf("a page of %d records, over the limit of %d", len(page), limit)
		}
		if all = append(all, page...); len(page) < limit {
			return all
		}
	}
}

// Records open, close and open again, on both sides of a rising watermark.
func TestScanAndForgetAgreeWithAMap(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	rng, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
	truth, watermark := make(map[wire.TxID]*acceptor.Record), int64(1_000_000)
	byKey := func(a, b *acceptor.Record) int {
		return bytes.Compare(storeformat.AppendKey(nil, b.Tx), storeformat.AppendKey(nil, a.Tx))
	}
	for range 6 {
		s := open(t, dir)
		live := make(map[wire.TxID]bool)
		for _, rec := range s.Live() {
			if live[rec.Tx] = true; truth[rec.Tx].Closed() {
				commit(t, s, finished(rec)) // its page outlived it
			}
		}
		for id, rec := range truth {
			if !rec.Closed() && !live[id] {
				t.Fatalf("%v was open, and is not live", id)
			}
		}
		for range 15 {
			watermark += rng.Int64N(2)
			s.Forget(watermark)
			batch := make(map[wire.TxID]*acceptor.Record)
			for range 8 {
				rec := voted(rng.Uint64N(2), watermark-5+rng.Int64N(15))
				rec.Tx.Epoch = wire.Epoch(1 + rng.IntN(2))
				if batch[rec.Tx] = rec; rng.IntN(3) > 0 {
					finished(rec)
				}
			}
			maps.Copy(truth, batch)
			commit(t, s, slices.SortedFunc(maps.Values(batch), byKey)...)

			var want []*acceptor.Record
			for id, rec := range truth {
				if rec.Closed() && id.DeadlineMs() < watermark {
					continue
				}
				got, err := s.Closed(id)
				if want = append(want, rec); err != nil || (got != nil) != rec.Closed() {
					t.Fatalf("%+v reads as %+v, %v", rec, got, err)
				}
			}
			slices.SortFunc(want, byKey)
			got := scanAll(t, s, 1+rng.IntN(40))
			if !reflect.DeepEqual(got, want) || len(stored(t, s)) != len(want) {
				t.Fatalf("scanned %d records of %d on disk, want these %d", len(got), len(stored(t, s)), len(want))
			}
			if !slices.IsSortedFunc(got, func(a, b *acceptor.Record) int { return int(b.Tx.DeadlineMs() - a.Tx.DeadlineMs()) }) {
				t.Fatal("the deadlines do not descend")
			}
		}
		must(t, s.Close())
	}
}

func TestDeletionKeepsUpUnderLoadAndFinishesWhenIdle(t *testing.T) {
	const batch, retained = 500, 3000
	dir, next := t.TempDir(), int64(1_000_000)
	s, kept := open(t, dir), voted(0, next)
	commit(t, s, kept)
	for range 12 {
		var records []*acceptor.Record
		for range batch {
			next++
			records = append(records, finished(voted(0, next)))
		}
		s.Forget(next - retained)
		if commit(t, s, records...); collecting(s) {
			t.Fatal("deletion fell behind")
		}
	}
	writes := s.Writes()
	s.Forget(math.MaxInt64)
	awaitCollection(t, s)
	if ids := stored(t, s); !slices.Equal(ids, []wire.TxID{kept.Tx}) || s.Writes() != writes {
		t.Fatalf("%d records are left, and the writes went from %d to %d", len(ids), writes, s.Writes())
	}
	must(t, s.Close())

	s = open(t, dir)
	if commit(t, s, finished(s.Live()[0])); len(stored(t, s)) > 0 {
		t.Error("a record that closed below the watermark is still there")
	}
}

func TestAMissingOpenRecordIsDamageUnlessForgotten(t *testing.T) {
	dir, gone, stays := t.TempDir(), voted(1, 1_000_000), voted(2, 2_000_000)
	s := open(t, dir)
	commit(t, s, gone, stays) // on one page
	s.Forget(1_500_000)
	commit(t, s, finished(gone))
	must(t, s.Close())

	s = open(t, dir)
	if live := s.Live(); !reflect.DeepEqual(live, []*acceptor.Record{stays}) {
		t.Errorf("live: %+v", live)
	}
	var b badgerdb.Batch
	b.Delete(storeformat.AppendKey(nil, stays.Tx))
	must(t, errors.Join(s.db.Commit(&b), s.Close()))
	for range 2 {
		if _, err := Open(dir); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v, want damage", err)
		}
	}
}

func TestStateAndWritesLastAndBadCommitsChangeNeither(t *testing.T) {
	dir := t.TempDir()
	s, state := open(t, dir), []byte("second")
	if s.State() != nil || s.Writes() != 0 {
		t.Errorf("a new store has the state %q and %d writes", s.State(), s.Writes())
	}
	must(t, s.Commit([]*acceptor.Record{record(1)}, []byte("first")))
	must(t, s.Commit(nil, []byte("between")))
	must(t, s.SaveState(state))
	clear(state)
	commit(t, s)
	foreign := record(3)
	foreign.Tx.Cluster++
	if large := make([]byte, maxState+1); s.Commit(nil, large) == nil || s.SaveState(large) == nil || s.Commit([]*acceptor.Record{record(2), foreign}, state) == nil {
		t.Error("took too large a state, or another cluster's record")
	}
	for range 2 {
		if string(s.State()) != "second" || s.Writes() != 3 || len(stored(t, s)) != 1 {
			t.Errorf("the state is %q after %d writes, with the records %v", s.State(), s.Writes(), stored(t, s))
		}
		must(t, s.Close())
		s = open(t, dir)
	}
}

func TestStateIsNotDurableBeforeItsRecords(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	var records []*acceptor.Record
	for counter := range uint64(4000) {
		records = append(records, record(counter))
	}
	// Too large to store, and in a later transaction than the first.
	records[3000].Decision.Roster = []wire.Member{{Resource: string(make([]byte, 1<<20))}}
	if s.Commit(records, []byte("state")) == nil {
		t.Fatal("the commit succeeded")
	}
	must(t, s.Close())
	if s = open(t, dir); len(s.Live()) == 0 || s.State() != nil || s.Writes() != 0 {
		t.Errorf("want some records and no state; got the state %q after %d writes", s.State(), s.Writes())
	}
}

func TestSparedRecordsStayUntilTheyAreReleased(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	early, other, late := finished(voted(1, 100_000)), finished(voted(2, 100_001)), voted(3, 100_002)
	odd := func(rec *acceptor.Record) bool { return rec.Tx.Counter%2 == 1 }
	commit(t, s, early, other, late)
	s.Spare(odd)
	s.Forget(200_000)
	awaitCollection(t, s)
	commit(t, s, finished(late)) // it closes below the watermark
	for range 2 {
		awaitCollection(t, s)
		if got := stored(t, s); !slices.Equal(got, []wire.TxID{early.Tx, late.Tx}) {
			t.Fatalf("the store holds %v, want the two that are spared", got)
		}
		if got, err := s.Closed(late.Tx); err != nil || !reflect.DeepEqual(got, late) {
			t.Fatalf("a spared record reads as %+v, %v", got, err)
		}
		must(t, s.Close())
		s = open(t, dir)
		s.Spare(odd)
		s.Forget(200_000)
	}
	s.Spare(nil)
	s.Forget(200_000)
	if awaitCollection(t, s); len(stored(t, s)) > 0 {
		t.Errorf("the store still holds %v", stored(t, s))
	}
	must(t, s.Close())
}
