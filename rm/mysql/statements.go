package mysql

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// scope returns the suffix that tells this database's XA ids from those of other databases,
// since XA RECOVER covers the whole server. Prepared branches hold it, so it must never change.
func (p *profile) scope() string { return "@" + strconv.FormatUint(hash(p.database), 36) }

// xaID returns the branch's id as SQL. XA RECOVER shows its two halves joined: the
// XID, then the scope. Neither needs quoting.
func (p *profile) xaID(xid wire.XID) string {
	tx, branch, _ := strings.Cut(xid.String(), ".")
	return "'" + tx + "', '." + branch + p.scope() + "'"
}

// marker returns, as SQL, the name of the lock that a connection holds from before
// a branch begins until it has let go of the prepared branch.
func marker(xid wire.XID) string {
	sum := sha256.Sum256([]byte(xid.String())) // a name has at most 64 bytes
	return fmt.Sprintf("'pc-%x'", sum[:16])
}

// A timeout is a session's setting with which the server drops unprepared work.
// During a branch, the session's own value is saved in the user variable @pc_NAME.
type timeout struct {
	name     string
	fraction bool // it takes parts of a second
}

func (p *profile) timeouts() []timeout {
	all := []timeout{{name: "wait_timeout"}, {name: "innodb_lock_wait_timeout"}, {name: "lock_wait_timeout"}, {name: "net_write_timeout"}}
	if p.mariaDB() {
		all = append(all, timeout{name: "max_statement_time", fraction: true})
	}
	return all
}

// cast is needed because a setting takes only values of its own type.
func (t timeout) cast(expr string) string {
	if t.fraction {
		return "CAST(" + expr + " AS DECIMAL(15, 6))"
	}
	return "CAST(" + expr + " AS UNSIGNED)"
}

// own returns the session's own value, even after a branch that was never ended.
func (t timeout) own() string { return t.cast("IFNULL(@pc_" + t.name + ", @@" + t.name + ")") }

// limit leaves a stricter value as it is. It rounds up, because 0 means no limit.
func (t timeout) limit(d time.Duration) string {
	seconds := strconv.FormatInt(int64(max(d-1, 0)/time.Second)+1, 10)
	if t.fraction {
		seconds = strconv.FormatFloat(max(d.Seconds(), 0)+0.001, 'f', 3, 64)
	}
	return t.cast("LEAST(IFNULL(NULLIF(" + t.own() + ", 0), " + seconds + "), " + seconds + ")")
}

func (p *profile) beginSQL(xid wire.XID, d time.Duration) []string {
	set := takeMarker(xid)
	for _, t := range p.timeouts() {
		set += ", @pc_" + t.name + " = " + t.own() + ", SESSION " + t.name + " = " + t.limit(d)
	}
	return []string{set, "XA START " + p.xaID(xid)}
}

// takeMarker returns the statement that takes the branch's marker. It is run before the
// application's work and again after it, since the work may have run RELEASE_ALL_LOCKS.
func takeMarker(xid wire.XID) string { return "SET @pc_marker = GET_LOCK(" + marker(xid) + ", 0)" }

func (p *profile) endSQL(xid wire.XID) string { return "XA END " + p.xaID(xid) }

// prepareSQL leaves the branch detached from the connection, as MySQL does by
// default and MariaDB does when it replays a binary log.
//
// Left attached, MariaDB hands the branch over when the connection closes: first to
// XA COMMIT, and only after the connection has dropped its locks and left the
// process list, to InnoDB. An XA COMMIT in between answers OK and commits nothing,
// and nothing that another connection can see marks the end of that gap. Here the
// same gap lies inside XA PREPARE, while the marker is held.
// docs/internals/mariadb-lost-commit.md has the details.
func (p *profile) prepareSQL(xid wire.XID) string {
	if p.mariaDB() {
		return "SET STATEMENT pseudo_slave_mode = 1 FOR XA PREPARE " + p.xaID(xid)
	}
	return "XA PREPARE " + p.xaID(xid)
}

// assertDetached fails if the branch is still attached. Otherwise it only frees
// the metadata locks of a session without autocommit.
const assertDetached = "ROLLBACK AND NO CHAIN NO RELEASE"

// restoreSQL leaves the session as it was before beginSQL. It may be repeated.
func (p *profile) restoreSQL(xid wire.XID) string {
	release := "RELEASE_LOCK(" + marker(xid) + ")"
	set := "SET @pc_marker = " + release + ", @pc_marker = " + release
	for _, t := range p.timeouts() {
		set += ", SESSION " + t.name + " = " + t.own() + ", @pc_" + t.name + " = NULL"
	}
	return set
}
