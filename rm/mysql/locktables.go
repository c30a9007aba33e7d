package mysql

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	mathrand "math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

const (
	// InnoDB serves its tables of locks from a cache, which it renews only when nobody has read
	// it for 100 ms. So readers must leave it alone for longer, and check that it was renewed.
	cacheRest = 110 * time.Millisecond
	// cacheTries bounds the reads of a cache that somebody else keeps from being renewed.
	cacheTries = 4
)

var errStaleCache = setup.Fault{
	What: "something reads information_schema.INNODB_TRX so often that the server does not renew it, " + setup.BlindToLocks,
	Fix:  "have whatever polls InnoDB's tables of transactions and locks leave them alone for a second between reads",
}

// lockTables is one user's way to those tables.
type lockTables struct {
	server, user string
	*lockCache
}

// A lockCache paces the reads of one server's cache, by all of this process's resources on it.
type lockCache struct {
	turn chan struct{} // holds a token while somebody reads, and guards the rest

	restAt   time.Time // when the cache will have rested
	last     innodbLocks
	lastAt   time.Time // when the reading of last began
	lastUser string
}

// lockCaches has a *lockCache for each server that this process has opened a resource on.
var lockCaches sync.Map

func lockTablesOf(resourceURL string) lockTables {
	host, user := mysqlurl.Account(resourceURL)
	cache, _ := lockCaches.LoadOrStore(host, &lockCache{turn: make(chan struct{}, 1)})
	return lockTables{host, user, cache.(*lockCache)}
}

// read returns the locks of a moment after the call. Those who wait for the cache together share
// one reading, if they have the same user and so the same privileges. A stale reading shows that
// another process reads too, so the rest after it is of a random length.
func (t lockTables) read(ctx context.Context, s session) (innodbLocks, error) {
	asked := time.Now()
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-ctx.Done():
		return innodbLocks{}, ctx.Err()
	}
	if t.lastUser == t.user && t.lastAt.After(asked) {
		return t.last, nil
	}
	if err := wait.Sleep(ctx, time.Until(t.restAt)); err != nil {
		return innodbLocks{}, err
	}
	var rest time.Duration
	for range cacheTries {
		var found innodbLocks
		began := time.Now()
		fresh, err := found.read(ctx, s, rest)
		t.restAt = time.Now().Add(cacheRest)
		if err != nil {
			return innodbLocks{}, err
		}
		if fresh {
			t.last, t.lastAt, t.lastUser = found, began, t.user
			return found, nil
		}
		rest = cacheRest + mathrand.N(2*cacheRest)
	}
	return innodbLocks{}, settingError{errStaleCache}
}

// innodbLocks is one state of the cache. It is not modified once it has been read.
type innodbLocks struct {
	transactions []innodbTrx // those that have or want a lock
	waits        []innodbWait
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

// read takes the transactions and the waits in one statement, and so from one state of the cache.
// That state is fresh if it shows this very statement, which a transaction of its own makes it do.
// It is also fresh if it shows the rest before the statement, which is therefore taken on the
// server. One renewal then serves all the processes that are waiting for it.
func (v *innodbLocks) read(ctx context.Context, s session, rest time.Duration) (fresh bool, err error) {
	waits := "requested_lock_id, 0, blocking_trx_id, '' FROM information_schema.innodb_lock_waits"
	if !s.mariaDB() {
		waits = "requesting_engine_lock_id, 0, blocking_engine_transaction_id, '' FROM performance_schema.data_lock_waits"
	}
	nonce := rand.Text()
	query := "SELECT IF(LOCATE('" + nonce + `', trx_query), 'own', 'trx'), IFNULL(trx_requested_lock_id, ''), trx_mysql_thread_id, trx_id, CAST(trx_started AS CHAR)
		FROM information_schema.innodb_trx WHERE trx_lock_structs > 0 OR trx_mysql_thread_id = CONNECTION_ID()
		UNION ALL SELECT 'wait', ` + waits + " LIMIT " + strconv.Itoa(locks.MaxWaits)
	opening := []string{"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY"}
	if rest > 0 {
		opening = append(opening, fmt.Sprintf("DO '%s', SLEEP(%.3f)", nonce, rest.Seconds()))
	}
	if err := s.exec(ctx, opening...); err != nil {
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

func (v *innodbLocks) scan(rows *sql.Rows) (fresh bool, err error) {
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
