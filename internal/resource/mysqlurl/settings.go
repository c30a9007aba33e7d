package mysqlurl

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

const connectTimeout = 5 * time.Second

// settings are all that a URL says. The configuration lacks only TLS, which needs files.
type settings struct {
	config *mysql.Config
	tls    tlsSettings
}

var (
	// utf8Charset matches a list whose first choice utf8mb4 can stand for.
	utf8Charset   = regexp.MustCompile(`(?i)^utf8(?:mb[34])?(?:,\w+)*$`)
	utf8Collation = regexp.MustCompile(`^utf8mb4_\w+$`)
)

func read(text string) (s settings, err error) {
	p, err := split(text)
	if err != nil {
		return s, err
	}
	values, err := collect(p.params)
	if err != nil {
		return s, err
	}
	c, err := driverConfig(values)
	if err != nil {
		return s, err
	}
	c.User, c.Passwd, c.DBName = cmp.Or(values["user"], p.user), cmp.Or(values["password"], p.password), p.database
	if c.User == "" || c.DBName == "" {
		return s, errors.New("it must name a user and a database: " + form)
	}
	host := cmp.Or(p.host, "localhost")
	c.Net, c.Addr = p.network, net.JoinHostPort(host, cmp.Or(p.port, "3306"))
	if socket, given := values["socket"]; given || p.socket != "" {
		c.Net, c.Addr = "unix", cmp.Or(socket, p.socket)
	}
	s.config = c
	if s.tls, err = readTLS(values, host); err != nil {
		return s, err
	}
	if c.AllowCleartextPasswords && !s.tls.required() && c.Net != "unix" {
		return s, errors.New("allowCleartextPasswords could send the password unencrypted; add tls=true")
	}
	return s, nil
}

// collect checks each parameter, and returns their values. Of two modes of TLS the stricter counts.
func collect(params []dburl.Param) (values map[string]string, err error) {
	values = map[string]string{}
	for _, p := range params {
		if err := checkParam(p); err != nil {
			return nil, err
		}
		earlier, repeated := values[p.Name]
		if p.Name == "tls" {
			if p.Value, err = stricterMode(earlier, p.Value); err != nil {
				return nil, err
			}
		} else if repeated && earlier != p.Value {
			return nil, fmt.Errorf("%s is given twice; keep one", p.Name)
		}
		values[p.Name] = p.Value
	}
	return values, nil
}

// checkParam refuses an unknown parameter, since the driver would run it as SET NAME=VALUE.
func checkParam(p dburl.Param) error {
	on, notBool := strconv.ParseBool(p.Value)
	switch {
	case p.Name == "charset" && !utf8Charset.MatchString(p.Value):
		return errors.New("charset must be utf8mb4, since scripts and names are sent as UTF-8")
	case p.Name == "collation" && !utf8Collation.MatchString(p.Value):
		return errors.New("collation must be one of utf8mb4, such as utf8mb4_unicode_ci, since scripts and names are sent as UTF-8")
	case p.Name == "autocommit" && !on && !strings.EqualFold(p.Value, "on"):
		return errors.New("autocommit must be 1, since a prepared branch cannot be finished without it")
	case onlyOff[p.Name] != "" && (on || notBool != nil):
		return fmt.Errorf("%s must be false, since %s", p.Name, onlyOff[p.Name])
	case slices.Contains(knownNames(), p.Name):
		return p.CheckNoKey()
	default:
		return unknown(p)
	}
}

// driverConfig has the driver read the parameters that are passed on to it.
func driverConfig(values map[string]string) (*mysql.Config, error) {
	query := url.Values{"timeout": {connectTimeout.String()}}
	for name, want := range passedOn {
		value, given := values[name]
		if !given {
			continue
		}
		if _, err := mysql.ParseDSN("/?" + name + "=" + url.QueryEscape(value)); err != nil {
			return nil, fmt.Errorf("%s must be %s", name, want)
		}
		query.Set(name, value)
	}
	c, err := mysql.ParseDSN("/?" + query.Encode())
	if err != nil {
		return nil, err
	}
	c.Logger = &mysql.NopLogger{}
	return c, c.Apply(mysql.Charset("utf8mb4", values["collation"]), mysql.AddParam("autocommit", "1"))
}
