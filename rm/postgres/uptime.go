package postgres

import (
	"context"
	"strconv"
	"time"
)

// Uptime returns how long the server has been running. In that time it cannot have been restored.
func (r *resource) Uptime(ctx context.Context) (time.Duration, error) {
	row, err := r.query(ctx, "SELECT (extract(epoch FROM pg_catalog.now()) * 1000000)::bigint - "+startedExpr).row(1)
	if err != nil {
		return 0, err
	}
	micros, err := strconv.ParseInt(row[0], 10, 64)
	return time.Duration(micros) * time.Microsecond, err
}
