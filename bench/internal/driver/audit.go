package driver

import (
	"context"
	"fmt"
	"slices"
	"time"
)

const (
	// recoveryTime is how long recovery gets after a fault.
	recoveryTime = 10 * time.Second
	recoveryPoll = 20 * time.Millisecond
)

// balances returns every account of every ledger.
func (d *driver) balances(ctx context.Context) ([][]int64, error) {
	ctx, cancel := context.WithTimeout(ctx, d.job.Timeout)
	defer cancel()
	all := make([][]int64, len(d.ledgers))
	for i, l := range d.ledgers {
		var err error
		if all[i], err = l.Balances(ctx); err != nil {
			return nil, fmt.Errorf("resource %s: %w", d.job.Ledgers[i].Name, err)
		}
	}
	return all, nil
}

// audit checks the ledgers against what the clients were told. Each account must show the
// same number of transfers in every ledger. That number includes every transfer that
// committed, and may include those whose outcome is unknown.
func (d *driver) audit(ctx context.Context, opening [][]int64) error {
	if err := d.awaitNonePrepared(ctx); err != nil {
		return err
	}
	closing, err := d.balances(ctx)
	if err != nil {
		return err
	}
	if d.job.Accounts > 0 {
		return d.auditShared(opening, closing)
	}
	for account, told := range d.told {
		transfers := closing[1][account] - opening[1][account]
		if transfers < told.committed || transfers > told.committed+told.unknown {
			return fmt.Errorf("the audit failed: client %d was told of %d commits and %d unknown outcomes, and %s shows %d transfers",
				account, told.committed, told.unknown, d.job.Ledgers[1].Name, transfers)
		}
		for i := range d.ledgers {
			if moved := closing[i][account] - opening[i][account]; moved != transfers*d.share(i) {
				return fmt.Errorf("the audit failed: after %d transfers, account %d in %s has changed by %d and not by %d",
					transfers, account, d.job.Ledgers[i].Name, moved, transfers*d.share(i))
			}
		}
	}
	return nil
}

// auditShared checks that no money has appeared or gone. Unless some outcome is unknown, each
// account must also have changed by just what the commits have added.
func (d *driver) auditShared(opening, closing [][]int64) error {
	allKnown := !slices.ContainsFunc(d.told, func(told outcomeCounts) bool { return told.unknown > 0 })
	var total int64
	for i, ledger := range d.posted {
		for account := range ledger {
			moved := closing[i][account] - opening[i][account]
			if want := ledger[account].Load(); allKnown && moved != want {
				return fmt.Errorf("the audit failed: account %d in %s has changed by %d and not by %d", account, d.job.Ledgers[i].Name, moved, want)
			}
			total += moved
		}
	}
	if total != 0 {
		return fmt.Errorf("the audit failed: the sum of all accounts has changed by %d", total)
	}
	return nil
}

func (d *driver) awaitNonePrepared(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryTime+d.job.Timeout)
	defer cancel()
	began := time.Now()
	for i := 0; i < len(d.ledgers); {
		switch n, err := d.ledgers[i].Prepared(ctx); {
		case err != nil:
			return fmt.Errorf("resource %s: %w", d.job.Ledgers[i].Name, err)
		case n == 0:
			i++
		case !d.job.Faulty || time.Since(began) > recoveryTime:
			return fmt.Errorf("the audit failed: %s still holds %d prepared branches", d.job.Ledgers[i].Name, n)
		default:
			time.Sleep(recoveryPoll)
		}
	}
	return nil
}
