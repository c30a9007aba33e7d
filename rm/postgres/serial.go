package postgres

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/wire"
)

// Serial returns the server's 64-bit transaction id for a prepared branch. It is
// 0 with a driver other than pgx, which would need a round trip to read it.
func (b *branch) Serial() uint64 {
	b.slot.Lock()
	defer b.slot.Unlock()
	return b.serial
}

// sendPrepare goes below database/sql, which cannot read the results of two statements.
func (b *branch) sendPrepare(ctx context.Context) (err error) {
	sql, sent := prepareSQL(sdkMark, b.xid), false
	b.session.inspect(func(c *pgconn.PgConn) {
		var results []*pgconn.Result
		results, err = c.Exec(ctx, sql).ReadAll()
		if row, missing := firstRow(results, 2, 1); missing == nil {
			b.serial = parseSerial(row[0])
		}
		sent = true
	})
	if !sent {
		return b.session.exec(ctx, sql)
	}
	return err
}

// parseSerial returns 0, which no transaction has, for what is not a number.
func parseSerial(text string) uint64 {
	serial, _ := strconv.ParseUint(text, 10, 64)
	return serial
}

// widen completes a 32-bit transaction id. The server keeps every open
// transaction within 2^31 of a recent one, on either side.
func widen(short, recent uint64) uint64 {
	return recent + uint64(int64(int32(uint32(short)-uint32(recent))))
}

// Fate tells what became of a transaction. Any server has an answer for a
// serial, so the caller must know that this is still the store that gave it.
func (r *resource) Fate(ctx context.Context, serial uint64) (wire.Outcome, error) {
	const firstOrdinary = 3 // the ids below are the server's own, and count as committed
	if serial < firstOrdinary {
		return wire.Undecided, nil
	}
	results, err := r.query(ctx, "SELECT pg_catalog.pg_is_in_recovery(), pg_catalog.pg_xact_status('"+strconv.FormatUint(serial, 10)+"')")
	if sqlState(err) == invalidParameterValue { // the server has not come that far
		return wire.Undecided, nil
	} else if err != nil {
		return wire.Undecided, err
	}
	row, err := firstRow(results, 1, 2)
	switch {
	case err != nil:
		return wire.Undecided, err
	case row[0] != "f":
		return wire.Undecided, errStandby
	case row[1] == "committed":
		return wire.Committed, nil
	case row[1] == "aborted":
		return wire.Aborted, nil
	default: // in progress, or too old to tell
		return wire.Undecided, nil
	}
}
