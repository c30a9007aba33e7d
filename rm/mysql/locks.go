package mysql

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// InnoDB serves its tables of locks from a cache, which it renews only when nobody has read
	// it for 100 ms. So readers must leave it alone for longer, and check that it was renewed.
	cacheRest = 110 * time.Millisecond
	// cacheTries bounds the reads of a cache that somebody else keeps from being renewed.
	cacheTries = 3
	// markersAtOnce is how many markers one query asks about.
	markersAtOnce = 256
)

var errStaleCache = setup.Fault{
	What: "something reads information_schema.INNODB_TRX so often that the server never renews it, " + setup.BlindToLocks,
	Fix:  "have whatever polls InnoDB's tables of transactions and locks leave them alone for a second between reads",
}

// lockTables paces the reads of one server's cache, by all of this process's resources on it.
type lockTables struct {
	turn   chan struct{} // holds a token while somebody reads, and guards restAt
	restAt time.Time     // when the cache will have rested
}

// lockTablesByHost has an entry for each server that this process has opened a resource on.
var lockTablesByHost sync.Map

func lockTablesOf(resourceURL string) *lockTables {
	var host string
	if u, err := url.Parse(resourceURL); err == nil {
		host = u.Host + u.Query().Get("socket")
	}
	tables, _ := lockTablesByHost.LoadOrStore(host, &lockTables{turn: make(chan struct{}, 1)})
	return tables.(*lockTables)
}

// read calls f when the cache has rested, and again if it was stale all the same. Readers in
// other processes then meet each other, so the next rest is of a random length.
func (t *lockTables) read(ctx context.Context, f func() (fresh bool, err error)) error {
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for range cacheTries {
		if err := wait.Sleep(ctx, time.Until(t.restAt)); err != nil {
			return err
		}
		fresh, err := f()
		t.restAt = time.Now().Add(cacheRest)
		if fresh || err != nil {
			return err
		}
		t.restAt = t.restAt.Add(mathrand.N(2 * cacheRest))
	}
	return errStaleCache
}

// Locks returns which of the given branches have a session, and who waits for whom on the whole
// server. If only the waits cannot be read, it returns the branches with the error.
func (r *resource) Locks(ctx context.Context, branches []wire.XID) (snapshot locks.Snapshot, err error) {
	err = r.lockTables.read(ctx, func() (fresh bool, err error) {
		err = r.with(ctx, func(s session) (err error) {
			snapshot, fresh, err = s.locks(ctx, branches)
			return err
		})
		return fresh, err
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
func (s session) locks(ctx context.Context, branches []wire.XID) (snapshot locks.Snapshot, fresh bool, err error) {
	v := lockView{}
	before, err := s.markerHolders(ctx, branches)
	if err != nil {
		return snapshot, false, err
	}
	for _, xid := range branches {
		if before[xid] != 0 {
			snapshot.Branches = append(snapshot.Branches, xid)
		}
	}
	if err := s.recoverXA(ctx, v.addPrepared); err != nil {
		return snapshot, false, err
	}
	if fresh, err = v.read(ctx, s); err != nil || !fresh || len(v.waits) == 0 {
		return snapshot, fresh, err
	}
	after, err := s.markerHolders(ctx, snapshot.Branches)
	if err = errors.Join(err, s.recoverXA(ctx, v.addPrepared)); err != nil {
		return snapshot, false, err
	}
	v.branches = make(map[uint64]wire.XID)
	for xid, connection := range after {
		if connection != 0 && connection == before[xid] {
			v.branches[connection] = xid
		}
	}
	snapshot.Waits = v.resolve()
	return snapshot, true, nil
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

// An innodbTrx is a row of INNODB_TRX.
type innodbTrx struct {
	id         string // on MariaDB, "0" for each that has only shared locks
	connection uint64 // 0 if it is prepared, and has left its connection
	awaited    string // the lock that it waits for, if any
	started    string
}

// An innodbWait says that whoever waits for a lock waits for the transaction with an id.
type innodbWait struct{ lock, holder string }

// A lockView is what one look has found on the server.
type lockView struct {
	transactions []innodbTrx // those that have or want a lock
	waits        []innodbWait
	prepared     []locks.Session
	branches     map[uint64]wire.XID // by connection
}

func (v *lockView) addPrepared(p preparedXA) {
	session := locks.Session{XID: p.xid, Name: fmt.Sprintf("prepared transaction %.100q", p.name), Prepared: true}
	if len(v.prepared) < locks.MaxWaits && !slices.Contains(v.prepared, session) {
		v.prepared = append(v.prepared, session)
	}
}

// read takes the transactions and the waits in one statement, and so from one state of the cache.
// That state is fresh if it shows this very statement, which a transaction of its own makes it do.
func (v *lockView) read(ctx context.Context, s session) (fresh bool, err error) {
	waits := "requested_lock_id, 0, blocking_trx_id, '' FROM information_schema.innodb_lock_waits"
	if !s.mariaDB() {
		waits = "requesting_engine_lock_id, 0, blocking_engine_transaction_id, '' FROM performance_schema.data_lock_waits"
	}
	nonce := rand.Text()
	query := "SELECT IF(LOCATE('" + nonce + `', trx_query), 'own', 'trx'), IFNULL(trx_requested_lock_id, ''), trx_mysql_thread_id, trx_id, CAST(trx_started AS CHAR)
		FROM information_schema.innodb_trx WHERE trx_lock_structs > 0 OR trx_mysql_thread_id = CONNECTION_ID()
		UNION ALL SELECT 'wait', ` + waits + " LIMIT " + strconv.Itoa(locks.MaxWaits)
	if err := s.exec(ctx, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY"); err != nil {
		return false, err
	}
	rows, err := s.conn.QueryContext(ctx, query)
	if err != nil {
		return false, err // which closes the connection, and so ends the transaction
	}
	if fresh, err = v.scan(rows); err != nil {
		return false, err
	}
	return fresh, s.exec(ctx, "ROLLBACK AND NO CHAIN NO RELEASE")
}

func (v *lockView) scan(rows *sql.Rows) (fresh bool, err error) {
	defer rows.Close()
	for rows.Next() {
		var kind string
		var t innodbTrx
		if err := rows.Scan(&kind, &t.awaited, &t.connection, &t.id, &t.started); err != nil {
			return false, err
		}
		switch kind {
		case "own":
			fresh = true
		case "wait":
			v.waits = append(v.waits, innodbWait{lock: t.awaited, holder: t.id})
		default:
			v.transactions = append(v.transactions, t)
		}
	}
	return fresh, rows.Err()
}

// resolve names the two sides of each wait. Where the server does not say which transaction has
// the lock, the wait lists all that it could be.
func (v *lockView) resolve() (waits []locks.Wait) {
	byLock, byID := make(map[string][]innodbTrx), make(map[string][]innodbTrx)
	for _, t := range v.transactions {
		byLock[t.awaited] = append(byLock[t.awaited], t)
		byID[t.id] = append(byID[t.id], t)
	}
	for _, w := range v.waits {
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
	return locks.Session{XID: v.branches[t.connection], Name: fmt.Sprint("connection ", t.connection), Serial: t.id + " " + t.started}
}
