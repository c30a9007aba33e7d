package postgres

import (
	"context"
	"strconv"

	"github.com/paxoscommit/paxoscommit/wire"
)

// parseSerial returns 0, which no transaction has, for what is not a number.
func parseSerial(text string) uint64 {
	serial, _ := strconv.ParseUint(text, 10, 64)
	return serial
}

// widen turns a 32-bit transaction id into its 64-bit form, given a recent 64-bit id. That
// is unambiguous because the server keeps every open transaction within 2^31 of a recent one.
func widen(short, recent uint64) uint64 {
	return recent + uint64(int64(int32(uint32(short)-uint32(recent))))
}

// Fate returns the outcome of the transaction with this serial, which is how a heuristic
// outcome is detected. Any server has an answer for any serial, so the caller must know
// that this is still the database that gave the serial.
func (r *resource) Fate(ctx context.Context, serial uint64) (wire.Outcome, error) {
	const firstOrdinary = 3 // the ids below are the server's own, and count as committed
	if serial < firstOrdinary {
		return wire.Undecided, nil
	}
	row, err := r.query(ctx, "SELECT pg_catalog.pg_is_in_recovery(), pg_catalog.pg_xact_status('"+strconv.FormatUint(serial, 10)+"')").row(2)
	switch {
	case sqlState(err) == invalidParameterValue: // the server has not come that far
		return wire.Undecided, nil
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
