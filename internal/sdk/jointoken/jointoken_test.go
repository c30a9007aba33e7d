package jointoken

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	id     = wire.TxID{Cluster: 77, Epoch: 1, StartMs: 1 << 40, TimeoutMs: 30_000, Caller: wire.CallerSDK, Initiator: 9, Counter: 2}
	orders = wire.Member{Branch: 1 << 62, Resource: "orders", Store: 0xab, Serial: 7}
)

func largest() (branches []wire.Member) {
	for i := range wire.Instance(wire.MaxBranches) {
		branches = append(branches, wire.Member{Branch: math.MaxUint64 - i, Resource: strings.Repeat("n", limit.Name), Store: math.MaxUint64, Serial: math.MaxUint64})
	}
	return branches
}

// Services of different releases must understand each other.
func TestTheEncoding(t *testing.T) {
	const want = "pct1:pc-25-1-e13wu1og-n5c-s9-2:c44e1d8a pcr1:pc-25-1-e13wu1og-n5c-s9-2:4000000000000000.orders.ab.7:51d70937"
	if got := Token(id) + " " + Receipt(id, []wire.Member{orders}); got != want {
		t.Errorf("got %s", got)
	}
}

func TestRoundTrip(t *testing.T) {
	for _, branches := range [][]wire.Member{nil, {orders}, largest()} {
		if gotID, got, err := ParseReceipt(Receipt(id, branches)); err != nil || gotID != id || !slices.Equal(got, branches) {
			t.Errorf("%d branches came back as %v, %v: %v", len(branches), gotID, got, err)
		}
	}
	if got, err := ParseToken(Token(id)); err != nil || got != id {
		t.Errorf("got %v: %v", got, err)
	}
}

func TestAReceiptThatIsCutOrChangedIsRefused(t *testing.T) {
	text := Receipt(id, append(largest()[:2], orders))
	for i := range len(text) {
		for _, bad := range []string{text[:i], text[:i] + text[i+1:], text[:i] + string(text[i]^1) + text[i+1:]} {
			if _, _, err := ParseReceipt(bad); err == nil {
				t.Errorf("%q passes", bad)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	byHTTP := id
	byHTTP.Caller = wire.CallerHTTP
	for _, c := range [][2]string{
		{"", "empty"},
		{"hunter2", "no receipt"},
		{Token(id), "no receipt"},
		{"pcr2" + Receipt(id, nil)[4:], "another version"},
		{strings.Repeat(":", MaxLen+1), "over 8192 bytes"},
		{Receipt(byHTTP, nil), "HTTP API"},
		{Receipt(id, append(largest(), orders)), "damaged"},
		{Receipt(id, []wire.Member{orders, orders}), "damaged"},
		{Receipt(id, []wire.Member{{Resource: "roster"}}), "damaged"},
		{Receipt(id, []wire.Member{{Branch: 1, Resource: "a\r\nb"}}), "damaged"},
	} {
		if _, _, err := ParseReceipt(c[0]); err == nil || !strings.Contains(err.Error(), c[1]) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.60q: got %v, want %q", c[0], err, c[1])
		}
	}
}

func headerSafe(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || r == ',' || r == '"' })
}

func FuzzToken(f *testing.F) {
	f.Add(Token(id))
	f.Add(Receipt(id, nil))
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseToken(text); err == nil && (Token(id) != text || !headerSafe(text) || id.Caller != wire.CallerSDK) {
			t.Errorf("%q passes as %v", text, id)
		}
	})
}

// Whatever passes must be a roster that the nodes can decode.
func FuzzReceipt(f *testing.F) {
	f.Add(Receipt(id, []wire.Member{orders}), uint64(5), "billing")
	f.Add(Receipt(id, largest()), uint64(0), "a:b.c")
	f.Fuzz(func(t *testing.T, text string, branch uint64, name string) {
		// The second has a true checksum, which mutation would not find.
		for _, text := range []string{text, Receipt(id, []wire.Member{orders, {Branch: wire.Instance(branch), Resource: name}})} {
			id, branches, err := ParseReceipt(text)
			if err != nil {
				continue
			}
			var codec wire.Codec
			_, err = codec.Decode(codec.Append(nil, wire.Decided{Tx: id, Decision: wire.Decision{Outcome: wire.Committed, Roster: branches}}))
			if err != nil && len(branches) > 0 || Receipt(id, branches) != text || !headerSafe(text) {
				t.Errorf("%q passes as %v, %v: %v", text, id, branches, err)
			}
		}
	})
}
