package mysql

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The database identity comes from a random row in a table. MariaDB has no id of its own
// that would do: server_uid follows the network card and the port, and not the data.
const (
	identityTable       = "paxoscommit_store"
	createIdentityTable = "CREATE TABLE IF NOT EXISTS " + identityTable + " (id CHAR(36) PRIMARY KEY) ENGINE=InnoDB SELECT UUID() AS id"
)

// MariaDB skips the comments that are for MySQL 8, and MySQL those that begin with M.
const (
	// sessionColumn holds the settings that a branch can change, and that would send later
	// branches to another database, or keep them from running or finishing.
	sessionColumn = `CONCAT_WS(' ', QUOTE(DATABASE()), QUOTE(CURRENT_ROLE()), @@autocommit, @@sql_log_bin, @@server_id,
		@@character_set_results /*M! , @@pseudo_slave_mode, @@tx_read_only */ /*!80029 , @@transaction_read_only */)`
	semiSyncColumn = "0 /*M! OR @@log_bin AND @@rpl_semi_sync_master_enabled */"
	lastGTIDColumn = "COALESCE(/*M! @@last_gtid, */ 'none')"
	profileColumns = `SELECT VERSION(), IFNULL(DATABASE(), ''), CONCAT(@@read_only) NOT IN ('0', 'OFF') OR @@innodb_read_only,
		@@autocommit, 1 /*!80029 AND @@xa_detach_on_prepare */, CONCAT(@@server_id /*!80029 , '/', @@server_uuid */),
		@@log_bin, ` + replicatedColumn + `, 0 /*M! + @@GLOBAL.gtid_domain_id */, ` + semiSyncColumn + ", " + sessionColumn + ", "
	replicatedColumn = "@@sql_log_bin /*M! AND NOT @@skip_replication */"
)

// A profile is what a connection says of itself, its server and its database.
type profile struct {
	version    string
	database   string
	readOnly   bool
	autocommit bool
	detaches   bool
	server     string // the server's id, which tells a replica from its primary, whose row it has
	row        string // the id in identityTable
	state      string // the value of sessionColumn

	logBin     bool
	replicated bool   // the session does not keep its writes from the replicas
	domain     uint64 // the GTID domain that the server writes in
	semiSync   bool   // a write counts only once a replica has acknowledged it
}

// readProfile fails unless branches can be run and finished on the connection.
func readProfile(ctx context.Context, conn *sql.Conn) (*profile, error) {
	var p profile
	read := func(row string) error {
		return conn.QueryRowContext(ctx, profileColumns+row+" LIMIT 1").
			Scan(&p.version, &p.database, &p.readOnly, &p.autocommit, &p.detaches, &p.server,
				&p.logBin, &p.replicated, &p.domain, &p.semiSync, &p.state, &p.row)
	}
	const row = "(SELECT IFNULL(MIN(id), '') FROM " + identityTable + ")"
	err := read(row)
	if err != nil && !disconnected(err) {
		// A wrong setting is the better explanation, and a replica must not be written to.
		if err := read("'none'"); err != nil {
			return nil, err
		}
		if err := p.check(); err != nil {
			return nil, err
		}
		if number(err) == noSuchTable {
			if _, err = conn.ExecContext(ctx, createIdentityTable); err == nil {
				err = read(row)
			}
		}
	}
	switch {
	case number(err) == tableDenied:
		return nil, fmt.Errorf("%w; have an administrator run %s in this database, and GRANT SELECT on that table", err, createIdentityTable)
	case err != nil:
		return nil, err
	}
	if err := (session{&p, conn}).readMySQLSemiSync(ctx); err != nil {
		return nil, err
	}
	return &p, p.check()
}

// readMySQLSemiSync stands in for semiSyncColumn. MySQL has the variable only while a
// plugin is loaded, and under one of two names.
func (s session) readMySQLSemiSync(ctx context.Context) error {
	if s.mariaDB() || !s.logBin {
		return nil
	}
	settings, err := s.semiSyncSettings(ctx)
	s.semiSync = settings["rpl_semi_sync_master_enabled"] == "ON"
	return err
}

func (p *profile) mariaDB() bool { return strings.Contains(p.version, "MariaDB") }

// A settingError names what is wrong with the server or the connection, and the fix.
type settingError struct{ error }

func (e settingError) Unwrap() error { return e.error }

func (p *profile) check() error {
	var wrong []error
	// Older servers can lose a prepared branch, or lack statements that this package uses.
	oldest := []int{8, 0, 30}
	if p.mariaDB() {
		oldest = []int{10, 6, 2}
	}
	version := make([]int, 3)
	_, _ = fmt.Sscanf(p.version, "%d.%d.%d", &version[0], &version[1], &version[2])
	if slices.Compare(version, oldest) < 0 {
		wrong = append(wrong, setup.Fault{What: "the server's version, " + p.version + ", is too old", Fix: "upgrade to MariaDB 10.6.2 or MySQL 8.0.30, or later"})
	}
	if p.readOnly {
		wrong = append(wrong, errReadOnly)
	}
	if p.database == "" {
		wrong = append(wrong, setup.Fault{What: "the connection has no database", Fix: "name in its DSN the one that the nodes' URL names"})
	}
	if !p.autocommit {
		wrong = append(wrong, setup.Fault{What: "autocommit is off, and a prepared branch cannot be finished so", Fix: "add autocommit=1 to the DSN"})
	}
	if !p.detaches {
		wrong = append(wrong, setup.Fault{What: "xa_detach_on_prepare is off", Fix: "run SET PERSIST xa_detach_on_prepare = ON"})
	}
	if p.semiSync && !p.replicated {
		wrong = append(wrong, errUnlogged)
	}
	if p.row == "" {
		wrong = append(wrong, setup.Fault{What: "the table " + identityTable + " has lost its row", Fix: "drop the table, and it is made again"})
	}
	if wrong != nil {
		return settingError{errors.Join(wrong...)}
	}
	return nil
}

func (p *profile) databaseID() wire.StoreID { return databaseID(p.row, p.server) }

// databaseID returns the database identity. Rosters hold it, so its derivation must never change.
func databaseID(row, server string) wire.StoreID {
	return wire.StoreID(max(hash("mysql/"+row+"/"+server), 1))
}

func hash(text string) uint64 {
	sum := sha256.Sum256([]byte(text))
	return binary.BigEndian.Uint64(sum[:])
}
