package mysql

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/rm"
)

// maxAncestors bounds a History, since a server remembers every primary there has been.
const maxAncestors = 32

// A gtid is one of MariaDB's global transaction ids. Sequence numbers rise within a
// domain, across changes of the primary too, and say nothing about another domain.
type gtid struct{ domain, server, sequence uint64 }

// parseGTIDs reads a list such as "0-1-17,0-2-40", and leaves out what is not a gtid.
func parseGTIDs(list string) (all []gtid) {
	for text := range strings.SplitSeq(list, ",") {
		var g gtid
		if _, err := fmt.Sscanf(text, "%d-%d-%d", &g.domain, &g.server, &g.sequence); err == nil {
			all = append(all, g)
		}
	}
	return all
}

// fromThisServer reports whether the gtid has this server's server_id.
func (p *profile) fromThisServer(g gtid) bool { return strconv.FormatUint(g.server, 10) == p.server }

// inOwnSequence reports whether the gtid is of this server, in the domain that it logs branches in.
func (p *profile) inOwnSequence(g gtid) bool { return p.fromThisServer(g) && g.domain == p.domain }

// A logState is which transactions a server has applied.
type logState struct {
	// logged has the last of each domain and server in the server's own binary log.
	// On MySQL it is gtid_executed.
	logged string
	// replicated has the last of each domain that it has applied as a replica.
	replicated string
}

const logStateColumns = "@@gtid_binlog_state, @@gtid_slave_pos"

// last returns the last gtid of each domain and server, newest first.
func (l logState) last() (last []gtid) {
	all := parseGTIDs(l.logged + "," + l.replicated)
	slices.SortFunc(all, func(a, b gtid) int {
		return cmp.Or(cmp.Compare(b.sequence, a.sequence), cmp.Compare(a.domain, b.domain), cmp.Compare(a.server, b.server))
	})
	seen := map[gtid]bool{}
	for _, g := range all {
		if source := (gtid{domain: g.domain, server: g.server}); !seen[source] {
			last = append(last, g)
			seen[source] = true
		}
	}
	return last
}

// A serverState is what a listing needs to know of the server, besides its profile.
type serverState struct {
	logState
	now, uptime uint64 // in seconds; the server takes both from the start of the statement
	replicating bool   // it applies another server's log, or acknowledges it
	logsUpdates bool   // what it applies as a replica goes into its own binary log
}

const (
	mariaDBStateQuery = `SELECT UNIX_TIMESTAMP(), CAST(SUM(IF(variable_name = 'UPTIME', variable_value, 0)) AS UNSIGNED),
		SUM(variable_name <> 'UPTIME' AND variable_value NOT IN ('0', 'OFF')) > 0, @@log_bin AND @@log_slave_updates, ` + logStateColumns + `
		FROM information_schema.global_status WHERE variable_name IN ('UPTIME', 'SLAVES_RUNNING', 'RPL_SEMI_SYNC_SLAVE_STATUS')`
	mySQLStateQuery = `SELECT UNIX_TIMESTAMP(), CAST(variable_value AS UNSIGNED), 0, 1, @@GLOBAL.gtid_executed, ''
		FROM performance_schema.global_status WHERE variable_name = 'Uptime'`
)

// serverState reads the server's state, and waits if the server is in its first second. A run
// is identified by its start time, which is known only to the second, so a server that has run
// for less could restart and seem to be in the same run.
func (s session) serverState(ctx context.Context) (state serverState, err error) {
	query := mariaDBStateQuery
	if !s.mariaDB() {
		query = mySQLStateQuery
	}
	read := func() error {
		return s.conn.QueryRowContext(ctx, query).
			Scan(&state.now, &state.uptime, &state.replicating, &state.logsUpdates, &state.logged, &state.replicated)
	}
	if err = read(); err == nil && state.uptime == 0 {
		if err = s.exec(ctx, "DO SLEEP(1.01 - MICROSECOND(NOW(6)) / 1e6)"); err == nil {
			err = read()
		}
	}
	if !s.mariaDB() && !disconnected(err) && err != nil {
		return serverState{}, nil //nolint:nilerr // without the performance schema its run is unknown
	}
	return state, err
}

// history completes what was read before a listing with what is read after it.
func (s session) history(ctx context.Context, before serverState) (rm.History, error) {
	h := rm.History{Run: s.run(before)}
	if !s.mariaDB() {
		// MySQL's gtids do not give an earlier primary's server_id, which its database identity needs.
		return h, nil
	}
	after := before.logState
	if s.logBin || before.replicated != "" {
		if err := s.conn.QueryRowContext(ctx, "SELECT "+logStateColumns).Scan(&after.logged, &after.replicated); err != nil {
			return rm.History{}, err
		}
	}
	for _, g := range after.last() {
		if s.inOwnSequence(g) {
			h.Position = g.sequence
		}
	}
	// A server that still replicates may yet receive a branch that it lacks, and a branch
	// that is finished on it is not finished on its primary. So it claims no ancestors.
	if foreign := s.foreign(before.logState); !before.replicating && slices.Equal(foreign, s.foreign(after)) {
		h.Ancestors = s.ancestors(foreign)
	}
	return h, nil
}

// foreign returns the last gtids that came from other servers, newest first.
func (p *profile) foreign(l logState) []gtid {
	return slices.DeleteFunc(l.last(), p.fromThisServer)
}

// ancestors leaves out a server that has written in several domains, since a branch's
// origin does not say which of them its sequence number is from.
func (p *profile) ancestors(foreign []gtid) (all []rm.Ancestor) {
	domains := map[uint64]int{}
	for _, g := range foreign {
		domains[g.server]++
	}
	for _, g := range foreign {
		if domains[g.server] == 1 && len(all) < maxAncestors {
			all = append(all, rm.Ancestor{Store: databaseID(p.row, strconv.FormatUint(g.server, 10)), End: g.sequence})
		}
	}
	return all
}

// run identifies the server's start, and what it has taken from other servers. A primary
// can become a replica and be promoted again with no restart, and a branch that was
// finished on the primary in between may then be prepared on this one.
func (p *profile) run(state serverState) uint64 {
	if state.uptime == 0 {
		return 0
	}
	var taken string
	switch {
	case !p.mariaDB():
		_, uuid, _ := strings.Cut(p.server, "/")
		sets := strings.Split(strings.ReplaceAll(state.logged, "\n", ""), ",")
		taken = strings.Join(slices.DeleteFunc(sets, func(set string) bool { return strings.HasPrefix(set, uuid) }), ",")
	case state.logsUpdates:
		taken = fmt.Sprint(p.foreign(state.logState))
	default:
		taken = state.replicated
	}
	return max(hash(fmt.Sprint(p.server, "/", state.now-state.uptime, "/", taken)), 1)
}
