package postgres

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// walFileExpr is the name of the current log file, which begins with the timeline. No other
	// function shows a new timeline to an ordinary role at once. It fails on a standby.
	walFileExpr = "pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn())"
	// switchPointExpr is where a primary's timeline left the one before, or null. A primary
	// that has streamed since it started was promoted, and its last replayed record was the
	// last of the old timeline. Crash recovery replays records too, but streams none.
	switchPointExpr = "CASE WHEN pg_catalog.pg_last_wal_receive_lsn() IS NOT NULL THEN pg_catalog.pg_last_wal_replay_lsn() END"

	maxAncestors = 16
)

func parseTimeline(walFile string) (uint64, error) {
	timeline, err := strconv.ParseUint(walFile[:min(len(walFile), 8)], 16, 32)
	if err != nil {
		return 0, fmt.Errorf("the server names its log file %.40q", walFile)
	}
	return timeline, nil
}

func parseLSN(text string) (uint64, error) {
	var high, low uint32
	if _, err := fmt.Sscanf(text, "%X/%X", &high, &low); err != nil {
		return 0, fmt.Errorf("the server gives %.40q as a position in its log", text)
	}
	return uint64(high)<<32 | uint64(low), nil
}

// An identity tells one primary from another.
type identity struct {
	database wire.StoreID
	timeline uint64 // 0 if the database hides its log
	started  string // its startedExpr
}

// run is the identity as History.Run.
func (id identity) run() uint64 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s/%d", id.started, id.timeline))
	return max(binary.BigEndian.Uint64(sum[:]), 1)
}

// supersedes reports whether id was promoted to take the place of other.
func (id identity) supersedes(other identity) bool {
	return id.database == other.database && id.timeline > other.timeline
}

// A lineage remembers the switch points that listings have shown, since a server forgets
// its own when it restarts and never knew the earlier ones.
type lineage struct {
	mu     sync.Mutex
	newest identity
	chain  []rm.Ancestor // the ancestors of newest: consecutive timelines, the oldest first
}

// ancestors returns the earlier primaries whose logs this primary is known to continue.
// switchPoint is the value of its switchPointExpr, or zero if that was null.
func (l *lineage) ancestors(id identity, switchPoint uint64) []rm.Ancestor {
	l.mu.Lock()
	defer l.mu.Unlock()
	var lastEnd uint64
	if len(l.chain) > 0 {
		lastEnd = l.chain[len(l.chain)-1].End
	}
	sameDatabase := id.database == l.newest.database
	var chain []rm.Ancestor
	parent := rm.Ancestor{Store: id.database, Term: id.timeline - 1, End: switchPoint}
	switch {
	case sameDatabase && id.timeline == l.newest.timeline && (switchPoint == 0 || switchPoint == lastEnd):
		chain = l.chain
	case switchPoint == 0 || id.timeline < 2:
		// A new timeline with no switch point may be a restore, to any point of any earlier one.
	case sameDatabase && parent.Term == l.newest.timeline && switchPoint >= lastEnd:
		kept := l.chain[max(len(l.chain)+1-maxAncestors, 0):]
		chain = append(slices.Clone(kept), parent)
	default:
		chain = []rm.Ancestor{parent}
	}
	if !l.newest.supersedes(id) {
		l.newest = id
		l.chain = chain
	}
	return slices.Clone(chain)
}
