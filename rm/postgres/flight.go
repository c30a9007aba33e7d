package postgres

import (
	"context"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// A flight is one request that holds the application's statements and this package's own. A pgx
// batch would not do, because it would cache the text of each PREPARE TRANSACTION, and hide the
// warning that the standbys were not waited for. pgx still encodes the arguments.
type flight struct {
	conn    *pgx.Conn
	cache   *statementCache
	request request
	count   int                            // of its statements
	parsed  []*pgconn.StatementDescription // those that it gives a name
}

// A statementCache holds what the server has said of the statements in a connection's flights.
type statementCache struct {
	// named says that statements may stay prepared on the server, as the application lets pgx's.
	named  bool
	tracer pgx.QueryTracer
	// queried holds the queries that pgx has in a cache of its own. It is nil if there is no
	// such cache, or the tracer would miss a query in a pgx batch.
	queried map[string]bool

	bySQL  map[string]*pgconn.StatementDescription
	stale  []string // the names that the next flight closes
	serial int      // in the last name
}

const (
	statementCacheKey = profileKey + "/statements"
	// A cache holds at most maxKnown statements, of at most maxKnownSize bytes each.
	maxKnown     = 256
	maxKnownSize = 8 << 10
)

func (b *branch) statementCache() *statementCache {
	conn := b.session.pgx()
	data := conn.PgConn().CustomData()
	cache, _ := data[statementCacheKey].(*statementCache)
	if cache == nil {
		config := conn.Config()
		cache = &statementCache{
			named:  config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement && !b.profile.pooled,
			tracer: config.Tracer, bySQL: make(map[string]*pgconn.StatementDescription),
		}
		if _, tracesBatches := config.Tracer.(pgx.BatchTracer); cache.named && (config.Tracer == nil || tracesBatches) {
			cache.queried = make(map[string]bool)
		}
		data[statementCacheKey] = cache
	}
	return cache
}

// describe asks the server for the types of a statement's parameters, unless they are known.
func (c *statementCache) describe(ctx context.Context, conn *pgconn.PgConn, sql string) (*pgconn.StatementDescription, error) {
	if known := c.bySQL[sql]; known != nil {
		return known, nil
	}
	keep := len(c.bySQL) < maxKnown && len(sql) <= maxKnownSize
	var name string
	if keep && c.named {
		name = c.newName()
	}
	description, err := conn.Prepare(ctx, name, sql, nil)
	if err == nil && keep {
		c.bySQL[sql] = description
	}
	return description, err
}

func (c *statementCache) newName() string {
	c.serial++
	return "paxoscommit_" + strconv.Itoa(c.serial)
}

// forget empties the cache after the server has refused a flight. The cause may be a table that
// has changed, or an application that drops the session's prepared statements.
func (c *statementCache) forget(refusal error) {
	for _, description := range c.bySQL {
		if description.Name != "" {
			c.stale = append(c.stale, description.Name)
		}
	}
	clear(c.bySQL)
	c.named = c.named && sqlState(refusal) != unknownStatement
}

func (b *branch) newFlight() *flight {
	f := &flight{conn: b.session.pgx(), cache: b.statementCache()}
	for _, name := range f.cache.stale {
		f.request = append(f.request, &pgproto3.Close{ObjectType: 'S', Name: name})
	}
	return f
}

// add appends a statement. One with arguments costs a round trip at once, if it is new to the
// connection.
func (f *flight) add(ctx context.Context, sql string, args ...any) error {
	description := &pgconn.StatementDescription{}
	var encoded pgx.ExtendedQueryBuilder
	if len(args) > 0 {
		var err error
		if description, err = f.cache.describe(ctx, f.conn.PgConn(), sql); err != nil {
			return err
		}
		if err := encoded.Build(f.conn.TypeMap(), description, args); err != nil {
			return err
		}
	}
	if description.Name == "" {
		f.request = append(f.request, &pgproto3.Parse{Query: sql, ParameterOIDs: description.ParamOIDs})
	}
	f.request = append(f.request,
		&pgproto3.Bind{PreparedStatement: description.Name, ParameterFormatCodes: encoded.ParamFormats, Parameters: encoded.ParamValues},
		&pgproto3.Execute{})
	f.count++
	return nil
}

// addOwn appends statements that have no arguments. The server plans them only once, except a
// PREPARE TRANSACTION, whose text is never the same again.
func (f *flight) addOwn(statements ...string) {
	for _, sql := range statements {
		description := f.cache.bySQL[sql]
		if description == nil {
			description = &pgconn.StatementDescription{SQL: sql}
			if f.cache.named && len(f.cache.bySQL) < maxKnown && !strings.HasPrefix(sql, "PREPARE") {
				description.Name = f.cache.newName()
				f.parsed = append(f.parsed, description)
			}
			f.request = append(f.request, &pgproto3.Parse{Name: description.Name, Query: sql})
		}
		f.request = append(f.request, &pgproto3.Bind{PreparedStatement: description.Name}, &pgproto3.Execute{})
		f.count++
	}
}

// send returns the reply, with the rows of only the statements that keep accepts. If the
// connection fails, the reply has that error and all that came before it.
func (f *flight) send(ctx context.Context, keep func(statement int) bool) reply {
	replies, err := exchangeSome(ctx, f.conn.PgConn(), keep, append(f.request, &pgproto3.Sync{}))
	if err != nil {
		answer := reply{err: err}
		if len(replies) > 0 {
			answer.tags, answer.rows = replies[0].tags, replies[0].rows
		}
		return answer
	}
	f.cache.stale = nil
	for _, description := range f.parsed {
		f.cache.bySQL[description.SQL] = description
	}
	if refusal := replies[0].err; sqlState(refusal) != "" {
		f.cache.forget(refusal)
	}
	return replies[0]
}
