package audit

import (
	"context"
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/chaos/internal/traffic"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Books are what the resources hold, by name.
type Books map[string]Book

// A Book is what one resource holds. Every account opens with nothing, and may
// be overdrawn.
type Book struct {
	Balances map[string]int64 `json:"balances"` // by account
	Markers  map[string]int64 `json:"markers"`  // by transaction
	Prepared []string         `json:"prepared"`
}

// Read asks the resources themselves. It is a true picture only if no
// application is running. Other clusters' branches are left out.
func Read(ctx context.Context, ledgers bank.Ledgers, cluster wire.Tag) (Books, error) {
	books := Books{}
	for _, l := range ledgers {
		book, err := read(ctx, l, cluster)
		if err != nil {
			return nil, fmt.Errorf("reading resource %s: %w", l.Name(), err)
		}
		books[l.Name()] = book
	}
	return books, nil
}

// read lists the prepared branches before it scans. If there are none, nothing can
// commit during the scans, so the balances and the markers are of the same moment.
func read(ctx context.Context, l bank.Ledger, cluster wire.Tag) (book Book, err error) {
	listing, err := l.List(ctx)
	if err != nil {
		return book, err
	}
	if !listing.Complete {
		return book, fmt.Errorf("it has over %d prepared branches, too many to list", len(listing.Branches))
	}
	for _, xid := range listing.Branches {
		if xid.Tx.Cluster == cluster {
			book.Prepared = append(book.Prepared, xid.String())
		}
	}
	if book.Balances, err = scan(ctx, l, traffic.AccountPrefix); err == nil {
		book.Markers, err = scan(ctx, l, traffic.MarkerPrefix)
	}
	return book, err
}

func scan(ctx context.Context, l bank.Ledger, prefix string) (map[string]int64, error) {
	values := map[string]int64{}
	return values, l.Scan(ctx, prefix, func(key string, value int64) error {
		values[strings.TrimPrefix(key, prefix)] = value
		return nil
	})
}
