// Package mysqlurl reads mysql:// URLs, which the driver does not, and the driver's own DSNs.
// Both take the same parameters.
package mysqlurl

import (
	"database/sql"
	"errors"
	"fmt"

	"github.com/go-sql-driver/mysql"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

// Is reports whether the text is in one of MySQL's forms.
func Is(text string) bool {
	scheme := textutil.Scheme(text)
	return scheme == "mysql" || scheme == "mariadb"
}

// Open returns a pool whose connections speak UTF-8, and send one statement at a time. It does not
// connect. No error quotes a value, since nobody can tell where the password is in a malformed URL.
func Open(text string) (*sql.DB, error) {
	config, err := parse(text)
	if err != nil {
		return nil, err
	}
	return open(config)
}

// OpenCountingMatches is Open, except that an UPDATE counts the rows that it matched, as
// PostgreSQL does, and not only those that it changed.
func OpenCountingMatches(text string) (*sql.DB, error) {
	config, err := parse(text)
	if err != nil {
		return nil, err
	}
	config.ClientFoundRows = true
	return open(config)
}

// Check refuses a URL that Open would refuse on any machine. The files that it names need not exist.
func Check(text string) error {
	_, err := read(text)
	return invalid(err)
}

// Account returns the server's address and the user, or nothing if the URL is not valid.
func Account(text string) (address, user string) {
	s, err := read(text)
	if err != nil {
		return "", ""
	}
	return s.config.Addr, s.config.User
}

func open(config *mysql.Config) (*sql.DB, error) {
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, invalid(errors.New("the driver refuses its parameters"))
	}
	return sql.OpenDB(guarded(advisingConnector{connector}, config)), nil
}

func parse(text string) (*mysql.Config, error) {
	s, err := read(text)
	if err == nil {
		err = s.tls.apply(s.config)
	}
	if err != nil {
		return nil, invalid(err)
	}
	return s.config, nil
}

func invalid(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the MySQL URL is not valid: %w", err)
}
