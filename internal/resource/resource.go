// Package resource opens a resource of any kind by its URL, for nodes and the operator's
// tools. It also names the optional abilities of a resource, and uses them in [Examine].
//
// Importing it links every kind and its driver. What the kinds themselves share is in the
// subpackages: sqlconn guards a branch's connection, sqlscript vets SQL, pgurl, mysqlurl and
// dburl read URLs, setup describes a server's faults, and listing answers a sweep's requests.
// kvproto, kvserver and kvhook are the built-in key-value database and its HTTP service.
package resource

import (
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// A kind opens the resources of one scheme. Opening does not connect.
type kind struct {
	scheme  string
	open    func(name, url string) (rm.Resource, error)
	openSQL func(name, url string) (SQL, error) // nil if it does not run SQL
}

var kinds = []kind{
	{"postgres", openPostgres, openPostgresSQL},
	{"postgresql", openPostgres, openPostgresSQL},
	{"mysql", openMySQL, openMySQLSQL},
	{"mariadb", openMySQL, openMySQLSQL},
	{"kv", openKV, nil},
	{"http", openWebhook, nil},
	{"https", openWebhook, nil},
}

func openPostgres(_, url string) (rm.Resource, error) { return postgres.Open(url) }

func openMySQL(_, url string) (rm.Resource, error) { return mysql.Open(url) }

func openKV(name, url string) (rm.Resource, error) {
	database, err := kv.Open(name, url)
	if err != nil {
		return nil, err
	}
	return database, nil
}

// Check refuses a URL that Open would refuse on any machine. The files that it names need not exist.
func Check(name, url string) error {
	switch {
	case pgurl.Is(url):
		return pgurl.Check(url)
	case mysqlurl.Is(url):
		return mysqlurl.Check(url)
	}
	r, err := Open(name, url)
	if err != nil {
		return err
	}
	return r.Close()
}

// Open returns the resource as a node sees it. It does not connect.
func Open(name, url string) (rm.Resource, error) {
	k, err := kindOf(url)
	if err != nil {
		return nil, err
	}
	return k.open(name, url)
}

// OpenSQL returns the resource as `pcnode exec` sees it. It does not connect.
func OpenSQL(name, url string) (SQL, error) {
	k, err := kindOf(url)
	if err != nil {
		return nil, err
	}
	if k.openSQL == nil {
		return nil, fmt.Errorf("a %s:// resource does not run SQL", k.scheme)
	}
	return k.openSQL(name, url)
}

func kindOf(url string) (kind, error) {
	scheme := textutil.Scheme(url)
	if scheme+"://" == NullURL {
		return kind{"null", openNull, nil}, nil
	}
	var supported []string
	for _, k := range kinds {
		if scheme == k.scheme {
			return k, nil
		}
		supported = append(supported, k.scheme+"://")
	}
	if scheme == "" {
		return kind{}, fmt.Errorf("the URL must start with one of %s, or be libpq's keywords or a DSN of Go's MySQL driver", strings.Join(supported, ", "))
	}
	return kind{}, fmt.Errorf("%s:// is not supported; the supported schemes are %s", scheme, strings.Join(supported, ", "))
}
