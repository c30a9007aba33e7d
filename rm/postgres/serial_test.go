package postgres

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/wire"
)

func TestOutcomeOfABranchFinishedByHand(t *testing.T) {
	forEachKind(t, func(t *testing.T, newApp appMaker) {
		url, ctx := server(t).URL(), t.Context()
		a, node := newApp(t, oneConn(t, url)), open(t, url)
		wantOutcome := func(serial uint64, want wire.Outcome) {
			t.Helper()
			if got, err := node.Fate(ctx, serial); got != want || err != nil {
				t.Fatalf("Fate(%d) = %v, %v; want %v", serial, got, err, want)
			}
		}
		for verb, outcome := range map[string]wire.Outcome{"COMMIT": wire.Committed, "ROLLBACK": wire.Aborted} {
			b := a.begin(t, long)
			must(t, a.exec(ctx, b.Work, "SAVEPOINT s"))
			must(t, a.exec(ctx, b.Work, addSQL, b.key, 1))
			must(t, b.Prepare(ctx))
			b.Release()
			l, err := node.List(ctx)
			must(t, err)
			serial := l.Serials[b.xid]
			if got := b.Work.(*branch).Serial(); got != serial {
				t.Fatalf("the branch's serial is %d, want %d", got, serial)
			}
			wantOutcome(serial, wire.Undecided)
			query(t, url, verb+" PREPARED '"+b.xid.String()+"'")
			wantOutcome(serial, outcome)
			for _, unknown := range []uint64{0, 1, serial + 1<<20, 1<<64 - 1} {
				wantOutcome(unknown, wire.Undecided)
			}
		}
	})
}

func TestSerialsCrossAWraparound(t *testing.T) {
	const lap = 1 << 32
	for _, c := range [][2]uint64{{700, 900}, {900, 700}, {lap - 5, lap + 9}, {lap + 9, lap - 5}, {7*lap + 3, 7*lap + lap/2 - 1}} {
		if got := widen(c[0]%lap, c[1]); got != c[0] {
			t.Errorf("%d near %d became %d", c[0], c[1], got)
		}
	}
}
