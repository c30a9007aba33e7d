package bank

import (
	"context"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/resource/mysqlurl"
)

// A Spec says where a Ledger or a set of Accounts is.
type Spec struct {
	Name  string // of the resource
	URL   string
	Table string // if the resource is a SQL database
	// Via, if set, is the address of a proxy to dial in place of the URL's. It applies
	// to PostgreSQL and to the built-in resource.
	Via string
}

// A kind is a kind of resource.
type kind int

const (
	kindPostgres kind = iota
	kindMySQL
	kindKV
	kindWebhook
	kindNull
)

// kind takes any URL that it does not recognize for PostgreSQL's, whose parser then
// says what is wrong with it.
func (s Spec) kind() kind {
	switch {
	case s.URL == resource.NullURL:
		return kindNull
	case mysqlurl.Is(s.URL):
		return kindMySQL
	case strings.HasPrefix(s.URL, "http"):
		return kindWebhook
	case strings.HasPrefix(s.URL, "kv:"):
		return kindKV
	default:
		return kindPostgres
	}
}

// open returns the Ledger, which uses at most conns connections to a SQL database.
func (s Spec) open(ctx context.Context, conns int) (Ledger, error) {
	switch s.kind() {
	case kindWebhook:
		return openWebhook(s)
	case kindMySQL:
		return openMySQL(s, conns)
	case kindKV:
		return openKV(s)
	default:
		return openPostgres(ctx, s, conns)
	}
}

// Address returns the host and port that a proxy at Via must lead to. It returns ""
// for the null resource, which has no server.
func (s Spec) Address() (string, error) {
	switch s.kind() {
	case kindNull:
		return "", nil
	case kindKV:
		return s.URL[strings.LastIndex(s.URL, "@")+1:], nil
	default:
		return postgresAddress(s.URL)
	}
}
