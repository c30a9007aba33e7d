package mysqlurl

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

const form = "mysql://USER:PASSWORD@HOST:PORT/DATABASE"

var (
	errForm         = errors.New("it has the form " + form + "; percent-encode any punctuation or space inside a name, password or parameter")
	errSeveralHosts = errors.New("it must name one host; for failover, use a DNS name or a proxy that leads to the primary")
)

// parts are what a URL or a DSN says, decoded.
type parts struct {
	user, password, database string
	network                  string
	host, port               string // either may be empty
	socket                   string
	params                   []dburl.Param
}

func split(text string) (p parts, err error) {
	switch {
	case !Is(text):
		return p, errForm
	case textutil.IsURL(text):
		p, err = splitURL(text)
	default:
		p, err = splitDSN(text)
	}
	if err != nil {
		return p, err
	}
	if strings.Contains(p.host+p.port, ",") {
		return p, errSeveralHosts
	}
	if _, err := strconv.ParseUint(cmp.Or(p.port, "0"), 10, 16); err != nil {
		return p, errors.New("its port must be a number up to 65535")
	}
	return p, nil
}

var dsnAddress = regexp.MustCompile(`(?:^|@)(?:tcp[46]?|unix)\(|@\(`)

func splitURL(text string) (parts, error) {
	_, rest, _ := strings.Cut(text, "://")
	if dsnAddress.MatchString(rest) {
		return parts{}, errors.New("it mixes a URL and a DSN; leave out the scheme, or write " + form)
	}
	base, params, err := dburl.Split(rest, url.QueryUnescape)
	if err != nil {
		return parts{}, err
	}
	if hosts, _, _ := strings.Cut(base[strings.LastIndex(base, "@")+1:], "/"); strings.Contains(hosts, ",") {
		return parts{}, errSeveralHosts
	}
	u, err := url.Parse("mysql://" + base)
	if err != nil || strings.Contains(rest, "#") {
		return parts{}, errForm
	}
	p := parts{user: u.User.Username(), database: strings.TrimPrefix(u.Path, "/"), network: "tcp", host: u.Hostname(), port: u.Port(), params: params}
	p.password, _ = u.User.Password()
	return p, nil
}

// dsn matches the driver's form, whose password is not escaped. The driver's own parser would
// need each / in a parameter to be escaped, and its errors quote the text.
var dsn = regexp.MustCompile(`^(?:([^:]*)(?::(.*))?@)?(tcp[46]?|unix)?(?:\(([^()]*)\))?/([^/?]*)(?:\?(.*))?$`)

func splitDSN(text string) (p parts, err error) {
	m := dsn.FindStringSubmatch(text)
	if m == nil {
		return p, errors.New("a DSN has its address as tcp(HOST:PORT) or unix(PATH), and then /DATABASE")
	}
	p = parts{user: m[1], password: m[2], network: cmp.Or(m[3], "tcp")}
	address, database, query := m[4], m[5], m[6]
	if dburl.RunsOn("/" + database) {
		return p, dburl.ErrNoQuestionMark
	}
	if p.database, err = url.PathUnescape(database); err != nil {
		return p, errors.New("its database has a bare %; write % as %25")
	}
	// The defaults are the driver's.
	if p.network == "unix" {
		p.socket = cmp.Or(address, "/tmp/mysql.sock")
	} else if p.host, p.port, err = net.SplitHostPort(address); err != nil {
		p.host = cmp.Or(strings.Trim(address, "[]"), "127.0.0.1")
	}
	p.params, err = dburl.Query(query, url.QueryUnescape)
	return p, err
}
