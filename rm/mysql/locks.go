package mysql

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// markersAtOnce is how many markers one query asks about.
const markersAtOnce = 256

// Locks returns which of the given branches have a session, and who waits for whom on the whole
// server. If only the waits cannot be read, it returns the branches with the error.
func (r *resource) Locks(ctx context.Context, branches []wire.XID) (snapshot locks.Snapshot, err error) {
	err = r.with(ctx, func(s session) (err error) {
		snapshot, err = s.locks(ctx, r.lockTables, branches)
		return err
	})
	if n := number(err); n == privilegeNeeded || n == tableDenied {
		err = setup.Fault{
			What: fmt.Sprintf("the user cannot see who waits for a lock (%v), %s", err, setup.BlindToLocks),
			Fix:  "GRANT PROCESS ON *.* to it, and on MySQL also SELECT ON performance_schema.data_lock_waits",
		}
	}
	return snapshot, err
}

// locks reads the markers and the prepared transactions on both sides of the waits. A session is
// named only if it had the same marker throughout, and a prepared holder is in one of the lists.
func (s session) locks(ctx context.Context, tables lockTables, branches []wire.XID) (snapshot locks.Snapshot, err error) {
	v := lockView{server: tables.server}
	before, err := s.markerHolders(ctx, branches)
	if err != nil {
		return snapshot, err
	}
	for _, xid := range branches {
		if before[xid] != 0 {
			snapshot.Branches = append(snapshot.Branches, xid)
		}
	}
	if err := s.recoverXA(ctx, v.addPrepared); err != nil {
		return snapshot, err
	}
	if v.innodbLocks, err = tables.read(ctx, s); err != nil || len(v.waits) == 0 {
		return snapshot, err
	}
	after, err := s.markerHolders(ctx, snapshot.Branches)
	if err = errors.Join(err, s.recoverXA(ctx, v.addPrepared)); err != nil {
		return snapshot, err
	}
	v.branches = make(map[uint64]wire.XID)
	for xid, connection := range after {
		if connection != 0 && connection == before[xid] {
			v.branches[connection] = xid
		}
	}
	snapshot.Waits = v.resolve()
	return snapshot, nil
}

// markerHolders returns the connection that has each branch's marker, or 0.
func (s session) markerHolders(ctx context.Context, branches []wire.XID) (map[wire.XID]uint64, error) {
	holders := make(map[wire.XID]uint64, len(branches))
	for some := range slices.Chunk(branches, markersAtOnce) {
		columns, ids, targets := make([]string, len(some)), make([]uint64, len(some)), make([]any, len(some))
		for i, xid := range some {
			columns[i] = "IFNULL(IS_USED_LOCK(" + marker(xid) + "), 0)"
			targets[i] = &ids[i]
		}
		if err := s.conn.QueryRowContext(ctx, "SELECT "+strings.Join(columns, ", ")+" LIMIT 1").Scan(targets...); err != nil {
			return nil, err
		}
		for i, xid := range some {
			holders[xid] = ids[i]
		}
	}
	return holders, nil
}

// A lockView is what one look has found on the server.
type lockView struct {
	innodbLocks
	server   string
	prepared []locks.Session
	branches map[uint64]wire.XID // by connection
}

func (v *lockView) addPrepared(p preparedXA) {
	session := locks.Session{XID: p.xid, Name: fmt.Sprintf("prepared transaction %.100q", p.name), Prepared: true}
	if len(v.prepared) < locks.MaxWaits && !slices.Contains(v.prepared, session) {
		v.prepared = append(v.prepared, session)
	}
}

// resolve names the two sides of each wait. Where the server does not say which transaction has
// the lock, the wait lists all that it could be.
func (v *lockView) resolve() (waits []locks.Wait) {
	byLock, byID := make(map[string][]innodbTrx), make(map[string][]innodbTrx)
	for _, t := range v.transactions {
		byLock[t.awaited] = append(byLock[t.awaited], t)
		byID[t.id] = append(byID[t.id], t)
	}
	rows := make(map[innodbWait]int)
	for _, w := range v.waits {
		// On MariaDB, those with only shared locks wait for a row under one lock id, and each has its
		// own rows here. A holder counts only if all of them wait for it. Any other is a writer that
		// stands between them in the queue, and itself waits for those before it.
		if rows[w]++; rows[w] != len(byLock[w.lock]) {
			continue
		}
		for _, waiter := range byLock[w.lock] {
			wait := locks.Wait{Waiter: v.session(waiter), Holder: locks.Session{Name: "InnoDB transaction " + w.holder}}
			switch holders := byID[w.holder]; {
			case len(holders) == 0 || len(waits) == locks.MaxWaits:
				continue
			case len(holders) == 1 && holders[0].connection != 0:
				wait.Holder = v.session(holders[0])
			default:
				wait.OneOf = v.candidates(holders, waiter)
			}
			waits = append(waits, wait)
		}
	}
	return waits
}

func (v *lockView) candidates(holders []innodbTrx, waiter innodbTrx) (sessions []locks.Session) {
	if len(holders) == 1 {
		return v.prepared
	}
	for _, t := range holders {
		if t.connection == 0 {
			return nil // a holder that could be anybody
		}
		if t != waiter {
			sessions = append(sessions, v.session(t))
		}
	}
	return sessions
}

func (v *lockView) session(t innodbTrx) locks.Session {
	return locks.Session{XID: v.branches[t.connection], Name: fmt.Sprint("connection ", t.connection), Serial: t.id + " " + t.started, Server: v.server}
}
