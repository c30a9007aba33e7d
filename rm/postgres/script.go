package postgres

import (
	"context"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// Statements returns what an HTTP caller runs before and after its own work. The
// marker holds the xid, so one branch's work is never prepared as another's.
func (r *resource) Statements(ctx context.Context, xid wire.XID, timeout time.Duration) (begin, prepare []string, disconnect bool, err error) {
	deadline := time.Now().Add(timeout)
	results, err := r.query(ctx, profileQuery)
	if err != nil {
		return nil, nil, false, storeError(err)
	}
	row, err := firstRow(results, 1, 1)
	if err != nil {
		return nil, nil, false, err
	}
	p, err := parseProfile(row[0])
	if err != nil {
		return nil, nil, false, err
	}
	// The node's connection shows which timeouts exist, but not which the caller has.
	for i, own := range p.ownMs {
		p.ownMs[i] = min(own, 0)
	}
	mark := xid.String()
	return strings.Split(p.beginSQL(mark, time.Until(deadline)), "; "), strings.Split(prepareSQL(mark, xid), "; "), false, nil
}
