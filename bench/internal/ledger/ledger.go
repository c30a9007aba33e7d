// Package ledger is the benchmark's workloads: numbered accounts in a resource of
// each kind.
package ledger

import (
	"context"
	"net/url"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
)

// A Spec says where a ledger is.
type Spec struct {
	Name  string // of the resource
	URL   string
	Table string // in PostgreSQL
	Via   string // if set, the address to dial in place of the URL's
}

// A Ledger is safe for concurrent use, on different accounts.
type Ledger interface {
	// Add changes an account as part of tx.
	Add(ctx context.Context, tx rm.Tx, account int, delta int64) error
	// Balances returns what is committed.
	Balances(ctx context.Context) ([]int64, error)
	// Prepared counts the prepared branches that hold accounts.
	Prepared(ctx context.Context) (int, error)
	Close() error
}

// Open returns a ledger's first accounts, ready for a transaction on each at once.
func Open(ctx context.Context, s Spec, accounts int) (Ledger, error) {
	switch {
	case s.URL == resource.NullURL:
		return &null{name: s.Name, balances: make([]int64, accounts)}, nil
	case s.isKV():
		return openKV(s, accounts)
	default:
		return openPostgres(ctx, s, accounts)
	}
}

func (s Spec) isKV() bool { return strings.HasPrefix(s.URL, "kv:") }

// Address returns the host and port of the ledger's server, or "" if it has none.
func (s Spec) Address() (string, error) {
	switch {
	case s.URL == resource.NullURL:
		return "", nil
	case s.isKV():
		return s.URL[strings.LastIndex(s.URL, "@")+1:], nil
	default:
		return postgresAddress(s.URL)
	}
}

type kvLedger struct {
	*kv.Store
	keys []string
}

func openKV(s Spec, accounts int) (Ledger, error) {
	if u, err := url.Parse(s.URL); err == nil && s.Via != "" {
		u.Host = s.Via
		s.URL = u.String()
	}
	store, err := kv.Open(s.Name, s.URL)
	if err != nil {
		return nil, err
	}
	l := &kvLedger{Store: store}
	for i := range accounts {
		l.keys = append(l.keys, strconv.Itoa(i))
	}
	return l, nil
}

func (l *kvLedger) Add(ctx context.Context, tx rm.Tx, account int, delta int64) error {
	_, err := l.Store.Add(ctx, tx, l.keys[account], delta)
	return err
}

func (l *kvLedger) Balances(ctx context.Context) ([]int64, error) {
	balances := make([]int64, len(l.keys))
	return balances, l.Scan(ctx, "", func(key string, value int64) error {
		i, err := strconv.Atoi(key)
		if err == nil && i >= 0 && i < len(balances) {
			balances[i] = value
		}
		return err
	})
}

func (l *kvLedger) Prepared(ctx context.Context) (int, error) {
	listing, err := l.List(ctx)
	return len(listing.Branches), err
}
