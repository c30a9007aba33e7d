package mysql

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// longAckWait is the least rpl_semi_sync_master_timeout that outlasts an ordinary stall.
const longAckWait = time.Hour

// replicationFacts is what a user with no privileges can learn of a server's replication.
type replicationFacts struct {
	serverState
	replicas        uint64 // all that read the binary log; MySQL does not tell
	semiSyncClients uint64
	settings        map[string]string
	format          string
	binlogSynced    bool
}

// Advise says what a failover of this server could lose, or leave to an operator.
func (r *resource) Advise(ctx context.Context) (advice setup.Advice, err error) {
	err = r.with(ctx, func(s session) error {
		facts, err := s.replicationFacts(ctx)
		if err == nil {
			advice.Warnings = slices.Concat(s.semiSyncWarnings(facts), s.logWarnings(facts))
		}
		return err
	})
	return advice, err
}

func (s session) replicationFacts(ctx context.Context) (f replicationFacts, err error) {
	f.serverState, err = s.serverState(ctx)
	if err != nil {
		return f, err
	}
	f.settings, err = s.semiSyncSettings(ctx)
	if err != nil {
		return f, err
	}
	counts, err := s.ackCounts(ctx)
	if err != nil {
		return f, err
	}
	status, err := s.show(ctx, "STATUS", "Slaves_connected")
	if err != nil {
		return f, err
	}
	f.semiSyncClients = counts.replicas
	f.replicas, _ = strconv.ParseUint(status["slaves_connected"], 10, 64)
	return f, s.conn.QueryRowContext(ctx, "SELECT @@GLOBAL.binlog_format, @@sync_binlog = 1").Scan(&f.format, &f.binlogSynced)
}

func (p *profile) semiSyncWarnings(f replicationFacts) (warnings []setup.Fault) {
	if !p.semiSync {
		if f.replicas == 0 {
			return nil
		}
		return []setup.Fault{{
			What: "it has replicas and does not wait for them, so a failover can lose a part of a committed transaction",
			Fix:  "turn on rpl_semi_sync_master_enabled here and rpl_semi_sync_slave_enabled on them, or never promote one",
		}}
	}
	if f.replicas > f.semiSyncClients {
		warnings = append(warnings, setup.Fault{
			What: fmt.Sprintf("only %d of its %d replicas are semi-synchronous, and promoting another can lose a part of a committed transaction", f.semiSyncClients, f.replicas),
			Fix:  "turn on rpl_semi_sync_slave_enabled on each that may be promoted",
		})
	}
	const meanwhile = "; until a replica has caught up, transactions here abort and other writes are not protected"
	milliseconds, _ := strconv.ParseFloat(f.settings["rpl_semi_sync_master_timeout"], 64)
	if milliseconds < float64(longAckWait.Milliseconds()) {
		warnings = append(warnings, setup.Fault{
			What: fmt.Sprint("it falls back to asynchronous replication after a wait of ", time.Duration(milliseconds)*time.Millisecond, meanwhile),
			Fix:  fmt.Sprint("set rpl_semi_sync_master_timeout to ", longAckWait.Milliseconds(), " or more"),
		})
	}
	if f.settings["rpl_semi_sync_master_wait_no_slave"] == "OFF" {
		warnings = append(warnings, setup.Fault{
			What: "it does not wait while no replica is connected" + meanwhile,
			Fix:  "turn on rpl_semi_sync_master_wait_no_slave",
		})
	}
	return warnings
}

func (p *profile) logWarnings(f replicationFacts) (warnings []setup.Fault) {
	if f.replicating {
		warnings = append(warnings, setup.Fault{
			What: "it is writable and replicates from another server, so it cannot show that an earlier primary's commits are finished",
			Fix:  "if it is a replica, turn on read_only and connect to the primary; if it has been promoted, run STOP SLAVE",
		})
	}
	if !p.semiSync && f.replicas == 0 {
		return warnings
	}
	if f.format == "STATEMENT" {
		warnings = append(warnings, setup.Fault{
			What: "binlog_format is STATEMENT, with which a prepared branch can block a replica or write other rows there",
			Fix:  "set it to ROW",
		})
	}
	// On MySQL, Check reports this setting as a fault, whether or not there are replicas.
	if !f.binlogSynced && p.mariaDB() {
		warnings = append(warnings, setup.Fault{
			What: "sync_binlog is not 1, so after a power failure the server and its replicas can disagree about a branch",
			Fix:  "set it to 1",
		})
	}
	if slices.ContainsFunc(f.last(), func(g gtid) bool { return p.fromThisServer(g) && g.domain != p.domain }) {
		warnings = append(warnings, setup.Fault{
			What: "it has written in more than one GTID domain, so after a failover an operator must close the commits that were in doubt",
			Fix:  "use one gtid_domain_id, and remove the others with FLUSH BINARY LOGS DELETE_DOMAIN_ID",
		})
	}
	return warnings
}
