package replica

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A failover to a standby that lagged also loses commits that were finished long ago, and
// that no sweep asks about. So after each failover a node reads through the records that
// it still has, for branches that were prepared beyond the end of the successor's log.

// auditAfter leaves time for word of the last commits on the former primary to arrive.
const auditAfter = 3 * time.Second

// An audit is one pass through the records. The zero audit has ended.
type audit struct {
	replaced rm.Ancestor
	startAt  time.Duration
	before   wire.TxID // where the next page begins
}

// runAudits reads one page, so that it never holds a round up for long.
func (r *Replica) runAudits() {
	resource := slices.IndexFunc(r.audits, func(a audit) bool { return a.replaced.Store != 0 && r.now >= a.startAt })
	if resource < 0 {
		return
	}
	a := &r.audits[resource]
	records, err := r.cfg.Store.Scan(a.before, limit.Page)
	if err != nil {
		r.table.err = err
	}
	for _, rec := range records {
		if t := r.table.byID[rec.Tx]; t != nil {
			rec = &t.Record
		}
		r.auditRecord(resource, rec)
		a.before = rec.Tx
	}
	if len(records) == 0 {
		*a = audit{}
	}
}

// auditRecord reports a commit's finished branches that the failover has lost. Those that
// are not finished are left to the sweep.
func (r *Replica) auditRecord(resource int, rec *acceptor.Record) {
	s, name, replaced := r.sweeps[resource], r.cfg.Resources[resource], r.audits[resource].replaced
	for _, m := range rec.Roster() {
		at := origin(rec, m)
		onReplaced := m.Resource == name && m.Store == replaced.Store && at.Term == replaced.Term
		if !onReplaced || at.Position <= replaced.End || !slices.Contains(rec.Finished, m.Branch) {
			continue
		}
		// A branch that the successor has been seen to hold did reach it.
		if !s.Preexisting(wire.XID{Tx: rec.Tx, Branch: m.Branch}) && !r.overridden(rec.Tx, name) {
			r.out.Losses = append(r.out.Losses, Case{name, wire.Case{Tx: rec.Tx, Kind: wire.CaseLost}})
			s.Damaged(1)
		}
	}
}
