package compat

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

const (
	table = "ledger"

	committed = "committed"
	aborted   = "aborted"
	unknown   = "unknown"
)

// A result is what an application was told.
type result struct{ ID, Outcome, Error string }

// An entry is one transfer. If it committed, its key holds -1 in resource a and 1 in the
// resource that it credits. Otherwise the key is nowhere.
type entry struct {
	result
	credits string
}

// A book records every transfer under a key of its own, so that an audit is exact row by
// row, and two mistakes cannot cancel out. It is safe for concurrent use.
type book struct {
	t         *testing.T
	databases map[string]string // URLs by the resource's name
	ledgers   bank.Ledgers

	mu      sync.Mutex
	keys    int
	entries map[string]entry
}

func newBook(t *testing.T, databases []config.Resource) *book {
	t.Helper()
	b := &book{t: t, databases: map[string]string{}, entries: map[string]entry{}}
	t.Cleanup(func() { b.ledgers.Close() })
	for _, r := range databases {
		ledger, err := bank.Open(t.Context(), r, table, 1)
		must(t, err)
		b.ledgers, b.databases[r.Name] = append(b.ledgers, ledger), r.Value
		must(t, ledger.Create(pcnodetest.Context(t)))
	}
	return b
}

func (b *book) newKey() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.keys++
	return fmt.Sprint("transfer", b.keys)
}

func (b *book) record(key, credits string, r result) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries[key] = entry{r, credits}
}

func (b *book) snapshot() map[string]entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.entries)
}

// prepared returns the transactions that have a branch prepared. On MariaDB that includes other tests'.
func (b *book) prepared() (ids []string) {
	b.t.Helper()
	xids, err := b.ledgers.Prepared(pcnodetest.Context(b.t))
	must(b.t, err)
	for _, xid := range xids {
		ids = append(ids, xid.Tx.String())
	}
	return ids
}

func (b *book) awaitNothingPrepared() {
	b.t.Helper()
	pcnodetest.Eventually(b.t, "nothing is prepared", func() bool {
		prepared := b.prepared()
		for _, e := range b.snapshot() {
			if slices.Contains(prepared, e.ID) {
				return false
			}
		}
		return true
	})
}

// reconcile compares every row with the entries. It calls ask for each outcome that is unknown.
func (b *book) reconcile(ask func(id string) string) {
	b.t.Helper()
	rows := map[string]map[string]int64{}
	for _, l := range b.ledgers {
		must(b.t, l.Scan(pcnodetest.Context(b.t), "", func(key string, value int64) error {
			if rows[key] == nil {
				rows[key] = map[string]int64{}
			}
			rows[key][l.Name()] = value
			return nil
		}))
	}
	counts := map[string]int{}
	for key, e := range b.snapshot() {
		if counts[e.Outcome]++; e.Outcome == unknown {
			e.Outcome = ask(e.ID)
		}
		var want map[string]int64
		if e.Outcome == committed {
			want = map[string]int64{"a": -1, e.credits: 1}
		}
		if !maps.Equal(rows[key], want) {
			b.t.Errorf("%s is %+v, and the databases hold %v", key, e, rows[key])
		}
		delete(rows, key)
	}
	if len(rows) > 0 {
		b.t.Errorf("no transfer accounts for %v", rows)
	}
	b.t.Logf("audited: %v", counts)
}
