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

// MariaDB has no id of its own that serves: server_uid follows the network card
// and the port, and not the data.
const (
	storeTable  = "paxoscommit_store"
	createStore = "CREATE TABLE IF NOT EXISTS " + storeTable + " (id CHAR(36) PRIMARY KEY) ENGINE=InnoDB SELECT UUID() AS id"
)

// MariaDB skips the comments that are for MySQL 8.
const profileColumns = `SELECT VERSION(), IFNULL(DATABASE(), ''), CONCAT(@@read_only) NOT IN ('0', 'OFF') OR @@innodb_read_only,
	@@autocommit, 1 /*!80029 AND @@xa_detach_on_prepare */, CONCAT(@@server_id /*!80029 , '/', @@server_uuid */), `

// A profile is what a connection says of itself, its server and its database.
type profile struct {
	version    string
	database   string
	readOnly   bool
	autocommit bool
	detaches   bool
	server     string // tells a replica from its primary, whose row it has
	row        string // of storeTable
}

// readProfile fails unless branches can be run and finished on the connection.
func readProfile(ctx context.Context, conn *sql.Conn) (*profile, error) {
	var p profile
	read := func(row string) error {
		return conn.QueryRowContext(ctx, profileColumns+row).
			Scan(&p.version, &p.database, &p.readOnly, &p.autocommit, &p.detaches, &p.server, &p.row)
	}
	const row = "(SELECT IFNULL(MIN(id), '') FROM " + storeTable + ")"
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
			if _, err = conn.ExecContext(ctx, createStore); err == nil {
				err = read(row)
			}
		}
	}
	switch {
	case number(err) == tableDenied:
		return nil, fmt.Errorf("%w; have an administrator run %s in this database, and GRANT SELECT on that table", err, createStore)
	case err != nil:
		return nil, err
	default:
		return &p, p.check()
	}
}

func (p *profile) mariaDB() bool { return strings.Contains(p.version, "MariaDB") }

// A settingError names what is wrong with the server or the connection, and the fix.
type settingError struct{ error }

func (e settingError) Unwrap() error { return e.error }

func (p *profile) check() error {
	var wrong []error
	// Older servers can lose a prepared branch, or lack statements that this package uses.
	oldest, version := []int{8, 0, 30}, make([]int, 3)
	if p.mariaDB() {
		oldest = []int{10, 6, 2}
	}
	_, _ = fmt.Sscanf(p.version, "%d.%d.%d", &version[0], &version[1], &version[2])
	if slices.Compare(version, oldest) < 0 {
		wrong = append(wrong, setup.Fault{What: "the server's version, " + p.version + ", is too old", Mend: "upgrade to MariaDB 10.6.2 or MySQL 8.0.30, or later"})
	}
	if p.readOnly {
		wrong = append(wrong, errReadOnly)
	}
	if p.database == "" {
		wrong = append(wrong, setup.Fault{What: "the connection has no database", Mend: "name in its DSN the one that the nodes' URL names"})
	}
	if !p.autocommit {
		wrong = append(wrong, setup.Fault{What: "autocommit is off, and a prepared branch cannot be finished so", Mend: "add autocommit=1 to the DSN"})
	}
	if !p.detaches {
		wrong = append(wrong, setup.Fault{What: "xa_detach_on_prepare is off", Mend: "run SET PERSIST xa_detach_on_prepare = ON"})
	}
	if p.row == "" {
		wrong = append(wrong, setup.Fault{What: "the table " + storeTable + " has lost its row", Mend: "drop the table, and it is made again"})
	}
	if wrong != nil {
		return settingError{errors.Join(wrong...)}
	}
	return nil
}

// store is kept in rosters, so its derivation must never change.
func (p *profile) store() wire.StoreID {
	return wire.StoreID(max(hash("mysql/"+p.row+"/"+p.server), 1))
}

func hash(text string) uint64 {
	sum := sha256.Sum256([]byte(text))
	return binary.BigEndian.Uint64(sum[:])
}
