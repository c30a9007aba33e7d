package storage

import (
	"archive/zip"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"strconv"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A fixture is a store in one format as a kill left it, with a table and a log. Users
// have such stores: if its test fails, fix the program, and never the fixture.
var fixtureIDs = map[int]string{1: "e2fc4b0df2fcc25c", 2: "997ce4a712336496"}

const (
	fixtureState       = "whatever the node keeps"
	fixtureWatermarkMs = 1_800_000_000_000
)

var writeFixture = flag.String("write-fixture", "", "write a store in today's format to this zip file")

// fixtureRecords returns, in the order of Scan, the records that are open and closed.
func fixtureRecords(format int) (all, open []*acceptor.Record) {
	bal := ballot.Ballot{Round: 7, Epoch: 2, Node: 1, Boot: 3}
	roster := []wire.Member{{Branch: 1, Resource: "orders", Store: 21, Serial: 31}, {Branch: 2, Resource: "billing", Store: 1 << 63, Serial: 1 << 40}}
	var origin wire.Origin
	if format >= 2 {
		origin = wire.Origin{Term: 3, Position: 1 << 41}
	}
	votes := func(bal ballot.Ballot) []wire.Accepted {
		return []wire.Accepted{
			{Bal: bal, Vote: wire.Vote{Value: wire.ValuePrepared, Roster: roster}},
			{Bal: bal, Vote: wire.Vote{Instance: 1, Value: wire.ValuePrepared, Origin: origin}},
			{Bal: bal, Vote: wire.Vote{Instance: 2, Value: wire.ValuePrepared}},
		}
	}
	committed := wire.Decision{Outcome: wire.Committed, Roster: slices.Clone(roster)}
	committed.Roster[0].Origin = origin
	all = []*acceptor.Record{
		{Accepted: votes(ballot.Ballot{})},
		{MBal: bal},
		{Accepted: votes(ballot.Ballot{}), Finished: []wire.Instance{1, 2}},
		{MBal: bal, Accepted: []wire.Accepted{{Bal: bal, Vote: wire.Vote{Value: wire.ValueAborted}}}, Decision: wire.Decision{Outcome: wire.Aborted}},
		{MBal: bal, Accepted: votes(bal), Decision: committed, Finished: []wire.Instance{2, 1}},
		{MBal: bal, Accepted: votes(bal), Decision: committed, Finished: []wire.Instance{2}}, // below the watermark
	}
	for i, rec := range all {
		rec.Tx = wire.TxID{
			Cluster: 0xabcdef012345, Epoch: wire.Epoch(1 + i%2), StartMs: fixtureWatermarkMs - 25_500 - 1000*int64(i), TimeoutMs: 30_000,
			Caller: []wire.Caller{wire.CallerSDK, wire.CallerHTTP}[i%2], Initiator: 1<<63 + 5, Counter: uint64(i),
		}
	}
	return all, []*acceptor.Record{all[5], all[1], all[0]}
}

// sparedRecord is closed and far below the watermark. Fixtures have it from format 2 on.
func sparedRecord() *acceptor.Record {
	all, _ := fixtureRecords(2)
	all[4].Tx.StartMs = 2
	return all[4]
}

func TestAStoreOfEachFormatOpens(t *testing.T) {
	for format := 1; format <= storeformat.Version; format++ {
		t.Run(strconv.Itoa(format), func(t *testing.T) { fixtureOpens(t, format) })
	}
}

func fixtureOpens(t *testing.T, format int) {
	archive, err := zip.OpenReader(fmt.Sprintf("testdata/format%d.zip", format))
	must(t, err)
	defer archive.Close()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, archive))
	all, live := fixtureRecords(format)
	for boot := range uint32(2) {
		s := open(t, dir)
		if s.ID().String() != fixtureIDs[format] || s.Boot() != 3+boot || s.Writes() != uint64(6+boot) || string(s.State()) != fixtureState {
			t.Errorf("id %v, boot %d, %d writes, state %q", s.ID(), s.Boot(), s.Writes(), s.State())
		}
		if got := s.Live(); !reflect.DeepEqual(got, live) {
			t.Errorf("live: got %+v, want %+v", got, live)
		}
		if got := scanAll(t, s, 2); !reflect.DeepEqual(got, all) {
			t.Errorf("all: got %+v, want %+v", got, all)
		}
		for _, want := range all[2:5] {
			if got, err := s.Closed(want.Tx); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("closed: got %+v, %v, want %+v", got, err, want)
			}
		}
		// Nothing spares it now, so the first write deletes it.
		got, err := s.Closed(sparedRecord().Tx)
		if must(t, err); reflect.DeepEqual(got, sparedRecord()) != (format >= 2 && boot == 0) {
			t.Errorf("at start %d the spared record reads as %+v", boot, got)
		}
		commit(t, s)
		must(t, s.Close())
	}
}

// TestWriteFixture is for the day that a new format needs a fixture of its own.
func TestWriteFixture(t *testing.T) {
	if *writeFixture == "" {
		t.Skip("needs -write-fixture")
	}
	dir := t.TempDir()
	all, _ := fixtureRecords(storeformat.Version)
	forgotten, unfinished := *all[4], *all[2]
	forgotten.Tx.StartMs, unfinished.Finished = 1, nil
	s := open(t, dir)
	must(t, s.Commit([]*acceptor.Record{&forgotten, sparedRecord(), all[5], all[4]}, []byte("an older state")))
	commit(t, s, &unfinished)
	must(t, s.Close())

	s = open(t, dir)
	commit(t, s, all[3], all[2])
	commit(t, s, all[1])
	must(t, s.Commit(all[:1], []byte(fixtureState)))
	s.Spare(func(rec *acceptor.Record) bool { return rec.Tx == sparedRecord().Tx })
	s.Forget(fixtureWatermarkMs)
	commit(t, s)

	out, err := os.Create(*writeFixture)
	must(t, err)
	archive := zip.NewWriter(out)
	names, err := fs.Glob(os.DirFS(dir), "*")
	must(t, err)
	for _, name := range names {
		data, err := fs.ReadFile(os.DirFS(dir), name)
		must(t, err)
		file, err := archive.Create(name)
		must(t, err)
		_, err = file.Write(data[:min(len(data), 16<<10)]) // the sparse files go on with zeros
		must(t, err)
	}
	must(t, archive.Close())
	must(t, out.Close())
	t.Logf("the store's id is %v", s.ID())
}
