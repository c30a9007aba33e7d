package wire

import (
	"bytes"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
)

func encode(m Message) []byte { return new(Codec).Append(nil, m) }

func wantMessage(t *testing.T, data []byte, want Message) {
	t.Helper()
	if got, err := new(Codec).Decode(data); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func wantRefusal(t *testing.T, data []byte, want string) {
	t.Helper()
	if m, err := new(Codec).Decode(data); m != nil || err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%.40x gave %+v, %v; want an error with %q", data, m, err, want)
	}
}

// tree decodes a message with the library alone.
func tree(t *testing.T, m Message) (fields []any) {
	t.Helper()
	if err := msgpack.Unmarshal(encode(m), &fields); err != nil {
		t.Fatal(err)
	}
	return fields
}

func marshal(t *testing.T, v any) []byte {
	t.Helper()
	var b bytes.Buffer
	enc := msgpack.NewEncoder(&b)
	enc.UseCompactInts(true)
	if err := enc.Encode(v); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func TestEveryKindRoundTrips(t *testing.T) {
	g := seeded(t)
	if n := len(g.messages()); n != len(decoders)-1 {
		t.Fatalf("the generator has %d kinds of %d", n, len(decoders)-1)
	}
	var c Codec
	for range 300 {
		for i, m := range g.messages() {
			data := c.Append([]byte("kept"), m)
			if string(data[:4]) != "kept" || int(data[5]) != i+1 {
				t.Fatalf("%T, of kind %d, begins %q", m, i+1, data[:6])
			}
			got, err := c.Decode(data[4:])
			clear(data)
			if err != nil || !reflect.DeepEqual(got, m) {
				t.Fatalf("got %+v, %v\nwant %+v", got, err, m)
			}
		}
	}
}

func TestTruncatedAndOverlongInputIsRefused(t *testing.T) {
	g := seeded(t)
	for range 5 {
		for _, m := range g.messages() {
			data := encode(m)
			for n := range data {
				wantRefusal(t, data[:n], "malformed")
			}
			wantRefusal(t, append(data, 0), "1 bytes follow")
		}
	}
}

func TestFieldsAppendedToAMessageAreSkipped(t *testing.T) {
	deep := msgpack.RawMessage(strings.Repeat("\x91\x81\x00", 10_000) + "\xc0")
	for _, m := range seeded(t).messages() {
		fields := tree(t, m)
		wantMessage(t, marshal(t, append(fields, "new", 1.5, deep, map[string]any{"k": nil})), m)
		wantRefusal(t, marshal(t, fields[:len(fields)-1]), "fields where")
	}
}

// grow appends a field to the structure that the path of indexes leads to.
func grow(fields []any, path []int) []any {
	if len(path) == 0 {
		return append(fields, []any{"new", []any{1}})
	}
	fields[path[0]] = grow(fields[path[0]].([]any), path[1:])
	return fields
}

func TestFieldsAppendedToANestedStructureAreSkipped(t *testing.T) {
	g := seeded(t)
	accepted := []Accepted{{g.ballot(), Vote{RosterInstance, ValuePrepared, g.roster(2), Origin{1, 2}}}, {g.ballot(), g.vote(1)}}
	accepted[0].Vote.Roster[0].Origin = Origin{3, 4} // later fields follow the optional ones
	for _, c := range []struct {
		m     Message
		paths [][]int
	}{
		{Phase1b{g.tx(), g.ballot(), accepted}, [][]int{{1}, {2}, {3, 0}, {3, 0, 0}, {3, 0, 1}, {3, 0, 1, 2, 0}}},
		{Welcome{Node: g.node(0), Membership: Membership{Nodes: listOf(2, g.node)}}, [][]int{{1}, {2}, {2, 2, 0}}},
		{Status{Resources: []ResourceStatus{{Name: "a", Held: 1}, {Name: "b"}}}, [][]int{{2, 0}}},
	} {
		for _, path := range c.paths {
			wantMessage(t, marshal(t, grow(tree(t, c.m), path)), c.m)
		}
	}
}

func TestListsMayReachTheirLimitAndNoMore(t *testing.T) {
	g := seeded(t)
	accepted := slices.Repeat([]Accepted{{g.ballot(), g.vote(1)}}, maxAccepted+1)
	for _, c := range []struct {
		limit int
		with  func(n int) Message
	}{
		{maxAccepted, func(n int) Message { return Phase1b{g.tx(), g.ballot(), accepted[:n]} }},
		{MaxBranches + 1, func(n int) Message { return Phase2a{g.tx(), g.ballot(), listOf(n, g.vote), 1} }},
		{limit.Page, func(n int) Message { return Page{Records: listOf(n, g.report)} }},
		{MaxBranches, func(n int) Message { return Decided{g.tx(), Decision{Committed, g.roster(n)}} }},
		{MaxBranches, func(n int) Message { return Finished{g.tx(), listOf(n, g.branch)} }},
		{ballot.MaxAcceptors, func(n int) Message { return Founding{Founders: make([]Node, n)} }},
		{limit.Resources, func(n int) Message { return Welcome{Resources: make([]Resource, n)} }},
		{limit.Resources, func(n int) Message { return Status{Resources: make([]ResourceStatus, n)} }},
		{limit.Name, func(n int) Message { return Hello{Node: Node{Name: strings.Repeat("n", n)}} }},
	} {
		m := c.with(c.limit)
		wantMessage(t, encode(m), m)
		wantRefusal(t, encode(c.with(c.limit+1)), "over the limit")
	}
}

func TestValuesOutOfRangeAreRefused(t *testing.T) {
	tx, one := TxID{Caller: CallerSDK}, []Member{{Branch: 1}}
	votes := func(v ...Vote) Message { return Phase2a{Tx: tx, Votes: v} }
	for _, c := range []struct {
		m    Message
		want string
	}{
		{Recover{TxID{Caller: 'x'}}, "unknown kind of caller"},
		{Recover{TxID{Caller: CallerSDK, Cluster: max48 + 1}}, "over the limit"},
		{Recover{TxID{Caller: CallerSDK, Counter: max48 + 1}}, "over the limit"},
		{Recover{TxID{Caller: CallerSDK, StartMs: -1}}, "over the limit"},
		{Pulse{WallMs: max48 + 1}, "over the limit"},
		{Phase1a{tx, ballot.Ballot{Round: 1 << 63}}, "over the limit"},
		{Phase1a{tx, ballot.Ballot{Node: ballot.MaxAcceptors}}, "over the limit"},
		{votes(Vote{1, 0, nil, Origin{}}), "vote none"},
		{votes(Vote{1, ValueAborted + 1, nil, Origin{}}), "over the limit"},
		{votes(Vote{1, ValuePrepared, one, Origin{}}), "with 1 branches"},
		{votes(Vote{RosterInstance, ValueAborted, one, Origin{}}), "with 1 branches"},
		{votes(Vote{RosterInstance, ValuePrepared, nil, Origin{}}), "with 0 branches"},
		{votes(Vote{1, ValuePrepared, nil, Origin{}}, Vote{1, ValueAborted, nil, Origin{}}), "two votes"},
		{Decided{tx, Decision{}}, "decision undecided"},
		{Decided{tx, Decision{Aborted + 1, nil}}, "over the limit"},
		{Decided{tx, Decision{Aborted, one}}, "with 1 branches"},
		{Decided{tx, Decision{Committed, nil}}, "with 0 branches"},
		{Decided{tx, Decision{Committed, slices.Repeat(one, 2)}}, "twice"},
		{Decided{tx, Decision{Committed, []Member{{}}}}, "its own branch"},
	} {
		wantRefusal(t, encode(c.m), c.want)
	}
	wantRefusal(t, marshal(t, []any{0}), "unknown kind")
	wantRefusal(t, marshal(t, []any{len(decoders)}), "unknown kind")
	wantRefusal(t, marshal(t, []any{256 + int(kindStatusRequest)}), "over the limit")
	wantRefusal(t, marshal(t, []any{kindRecover, []any{0, 1 << 16, 0, 0, 's', 0, 0}}), "over the limit")
	wantRefusal(t, marshal(t, []any{kindRecover, []any{0, 0, 0, 1 << 32, 's', 0, 0}}), "over the limit")
}

func TestAHostileLengthAnywhereCostsLittleMemory(t *testing.T) {
	var c Codec
	var inputs [][]byte
	for _, m := range seeded(t).messages() {
		data := encode(m)
		for n := range data {
			for _, code := range []byte{0xdd, 0xdf, 0xdb, 0xc6, 0xc9} {
				inputs = append(inputs, append(data[:n:n], code, 0x00, 0xff, 0xff, 0xff, 0))
			}
		}
	}
	// Believing any one of the lengths would take 16 MiB or more.
	for group := range slices.Chunk(inputs, 100) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for _, data := range group {
			_, _ = c.Decode(data)
		}
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > 1<<20 {
			t.Fatalf("%d inputs from %x on took %d bytes", len(group), group[0], used)
		}
	}
}

func TestAppendDoesNotAllocate(t *testing.T) {
	var c Codec
	buf := make([]byte, 0, 4096)
	for _, m := range seeded(t).messages() {
		if n := testing.AllocsPerRun(20, func() { c.Append(buf, m) }); n > 0 {
			t.Errorf("%T takes %v allocations", m, n)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range uint64(3) {
		for _, m := range newGenerator(seed).messages() {
			f.Add(encode(m))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := new(Codec).Decode(data); err == nil {
			wantMessage(t, encode(m), m)
		} else if m != nil {
			t.Fatalf("both %+v and %v", m, err)
		}
	})
}
