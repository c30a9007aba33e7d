// Package mysqlurl reads mysql:// URLs, which the driver does not.
package mysqlurl

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
)

const connectTimeout = 5 * time.Second

var errForm = errors.New("a MySQL URL has the form mysql://USER:PASSWORD@HOST:PORT/DATABASE; inside a name, password or parameter, write @ as %40, / as %2F, ? as %3F, # as %23 and % as %25")

// Is reports whether the URL has one of MySQL's schemes.
func Is(text string) bool {
	return strings.HasPrefix(text, "mysql://") || strings.HasPrefix(text, "mariadb://")
}

// Open returns a pool whose connections speak UTF-8. It does not connect. No error
// quotes the URL, since nobody can tell where the password is in a malformed one.
func Open(text string) (*sql.DB, error) {
	config, err := parse(text)
	if err != nil {
		return nil, err
	}
	return open(config)
}

// OpenForScripts is Open, except that an UPDATE counts the rows that it matched, as
// PostgreSQL does, and not only those that it changed.
func OpenForScripts(text string) (*sql.DB, error) {
	config, err := parse(text)
	if err != nil {
		return nil, err
	}
	config.ClientFoundRows = true
	return open(config)
}

func open(config *mysql.Config) (*sql.DB, error) {
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, errForm
	}
	return sql.OpenDB(connector), nil
}

func parse(text string) (*mysql.Config, error) {
	u, err := url.Parse(text)
	_, rest, _ := strings.Cut(text, "://")
	// An ambiguous URL may parse, with a part of the password as its host or
	// database, and those appear in errors.
	ambiguous := strings.ContainsAny(rest[:max(strings.LastIndex(rest, "@"), 0)], "@/?#")
	if err != nil || !Is(text) || ambiguous || strings.Contains(rest, "#") {
		return nil, errForm
	}
	c := mysql.NewConfig()
	c.User = u.User.Username()
	c.Passwd, _ = u.User.Password()
	c.DBName = strings.TrimPrefix(u.Path, "/")
	c.Net = "tcp"
	c.Addr = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), "3306"))
	c.Timeout = connectTimeout
	c.TLSConfig = "preferred"
	c.Logger = &mysql.NopLogger{}
	if c.User == "" || c.DBName == "" {
		return nil, errors.New("a MySQL URL must name a user and a database: mysql://USER:PASSWORD@HOST:PORT/DATABASE")
	}
	params, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errForm
	}
	for name := range params {
		if err := setParam(c, name, params.Get(name)); err != nil {
			return nil, err
		}
	}
	return c, c.Apply(mysql.Charset("utf8mb4", ""), mysql.AddParam("autocommit", "1"))
}

// setParam refuses an unknown parameter, since the driver would run it as SET NAME=VALUE.
func setParam(c *mysql.Config, name, value string) error {
	switch name {
	case "socket":
		c.Net, c.Addr = "unix", value
	case "tls":
		c.TLSConfig = value
		if !slices.Contains([]string{"true", "false", "skip-verify", "preferred"}, value) {
			return errors.New("in a MySQL URL, tls is true, false, skip-verify or preferred")
		}
	case "tls-ca":
		pem, err := os.ReadFile(value)
		if err != nil {
			return fmt.Errorf("the tls-ca of the MySQL URL: %w", err)
		}
		c.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
		if !c.TLS.RootCAs.AppendCertsFromPEM(pem) {
			return errors.New("the tls-ca of the MySQL URL holds no PEM certificate")
		}
	default:
		return errors.New("a MySQL URL takes only the parameters tls, tls-ca and socket")
	}
	return nil
}
