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
	row, err := r.query(ctx, profileQuery+", current_user").row(2)
	if err != nil {
		return nil, nil, false, withAccessAdvice(err)
	}
	p, err := parseProfile(row[0])
	if err != nil {
		return nil, nil, false, err
	}
	// The node's connection shows which timeouts exist, but not which the caller has.
	for i, own := range p.ownMs {
		p.ownMs[i] = min(own, 0)
	}
	markerValue := xid.String()
	// The name is one that sessionName could give, so the nodes know the session by it.
	begin = append(strings.Split(p.beginSQL(markerValue, time.Until(deadline)), "; "), makeWaitSQL, "SET LOCAL application_name = '"+xid.Tx.String()+"'")
	// The caller's role is left as it is, since a statement that noted the one to go back to would
	// take a snapshot. The node takes that role to finish the branch. The caller may turn off or
	// cancel its wait for the standbys, but the node's listing waits for them before the vote.
	prepare = []string{"SELECT " + preconditionExpr(markerValue, row[1:]), prepareSQL(xid)}
	return begin, prepare, false, nil
}
