package resource

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlscript"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

type postgresSQL struct {
	conns *pgxpool.Pool
	pool  *postgres.Pool
	guard *wrongport.Guard
}

func openPostgresSQL(name, url string) (SQL, error) {
	config, _, err := pgurl.Parse(url)
	if err != nil {
		return nil, err
	}
	// By default the server takes a script to be in the database's own encoding.
	config.ConnConfig.RuntimeParams["client_encoding"] = "UTF8"
	conns, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return postgresSQL{conns, postgres.FromPool(name, conns), pgurl.NewGuard(&config.ConnConfig.Config)}, nil
}

func (postgresSQL) Parse(text string) (sqlscript.Script, error) { return sqlscript.ParsePostgres(text) }

func (p postgresSQL) Begin(ctx context.Context, tx rm.Tx, _ bool) (Session, error) {
	if err := p.connect(ctx); err != nil {
		return nil, fmt.Errorf("begin on resource %s: %w", p.pool.Name(), err)
	}
	work, err := tx.Enlist(ctx, p.pool)
	if err != nil {
		return nil, err
	}
	return &postgresSession{postgresBranch: work.(postgresBranch)}, nil
}

// connect makes the pool's first connection, under the guard.
func (p postgresSQL) connect(ctx context.Context) error {
	return p.guard.Connect(ctx, func(ctx context.Context) error {
		return p.conns.AcquireFunc(ctx, func(*pgxpool.Conn) error { return nil })
	})
}

func (p postgresSQL) Close() { closeSoon(p.conns.Close) }

type postgresBranch interface {
	settingsSaver
	RunRaw(ctx context.Context, sql string, send func(context.Context, *pgconn.PgConn) error) error
}

type postgresSession struct {
	postgresBranch
	leftovers []string
}

func (*postgresSession) SettingsOutlive(script sqlscript.Script) bool {
	return script.Has("SET", "RESET", "SELECT", "DO", "CALL") || script.CallsSetConfig()
}

func (p *postgresSession) EndWork(ctx context.Context) error {
	_, err := p.firstValue(ctx, "SET LOCAL statement_timeout = 0; SET CONSTRAINTS ALL IMMEDIATE")
	return err
}

func (p *postgresSession) Leftovers() []string { return p.leftovers }

func (p *postgresSession) Run(ctx context.Context, script sqlscript.Script, done func(Count) error) error {
	for rest := script.Statements; len(rest) > 0; {
		query := rest[:queryLength(rest, script.Dump)]
		rest = rest[len(query):]
		tags, failure := p.send(ctx, query)
		for i, tag := range tags {
			// The server can see more statements than the parser, if it reads backslashes differently.
			if err := done(postgresCount(query[min(i, len(query)-1)].Line, tag)); err != nil {
				return err
			}
		}
		if failure != nil {
			return locatePostgres(failure, query, len(tags))
		}
	}
	return nil
}

// dumpQuerySize bounds the part of a dump that the server parses and holds at once.
const dumpQuerySize = 1 << 20

// queryLength returns how many of the statements go to the server in one round trip. The server
// parses a whole query before it runs any of it, so a dump's SET must end its query to tell how
// the rest is encoded and quoted.
func queryLength(statements []sqlscript.Statement, dump bool) int {
	size := 0
	for i, s := range statements {
		if s.CopiesIn || s.Sequence != "" || s.Timeout != "" {
			return max(i, 1)
		}
		if size += len(s.SQL); dump && (s.Verb == "SET" || size > dumpQuerySize) {
			return i + 1
		}
	}
	return len(statements)
}

// send returns the tags of the statements that succeeded, and drops their rows.
func (p *postgresSession) send(ctx context.Context, query []sqlscript.Statement) (tags []pgconn.CommandTag, err error) {
	first := query[0]
	if first.CopiesIn {
		err = p.RunRaw(ctx, "", func(ctx context.Context, c *pgconn.PgConn) error {
			tag, err := c.CopyFrom(ctx, strings.NewReader(first.Data), first.SQL)
			if err == nil {
				tags = append(tags, tag)
			}
			return err
		})
		return tags, err
	}
	if first.Sequence != "" {
		if err := p.protectSequence(ctx, first.Sequence); err != nil {
			return nil, err
		}
	}
	if deadline, ok := ctx.Deadline(); ok && first.Timeout != "" {
		// A dump lifts the role's limits. The transaction's must stay, to free the locks of a client that hangs.
		first.SQL = fmt.Sprintf("SET LOCAL %s = %d", first.Timeout, max(time.Until(deadline).Milliseconds(), 0)+1)
		query = []sqlscript.Statement{first}
	}
	var sql strings.Builder
	for _, s := range query {
		sql.WriteString(s.SQL)
	}
	err = p.RunRaw(ctx, sql.String(), func(ctx context.Context, c *pgconn.PgConn) error {
		results := c.Exec(ctx, sql.String())
		for results.NextResult() {
			if tag, err := results.ResultReader().Close(); err == nil {
				tags = append(tags, tag)
			}
		}
		return results.Close()
	})
	return tags, err
}

// protectSequence makes a following setval part of the transaction. By itself setval is never
// rolled back, so a load that aborts could leave a sequence behind the rows that are in use.
// RESTART gives the sequence new storage, which a rollback drops. Only its owner may do that.
func (p *postgresSession) protectSequence(ctx context.Context, literal string) error {
	owned, err := p.firstValue(ctx, "SELECT oid::pg_catalog.regclass FROM pg_catalog.pg_class"+
		" WHERE oid = "+literal+"::pg_catalog.regclass AND pg_catalog.pg_has_role(relowner, 'USAGE')")
	if err != nil {
		return err
	}
	if owned == "" {
		p.leftovers = append(p.leftovers, "the sequence "+strings.ReplaceAll(literal[1:len(literal)-1], "''", "'"))
		return nil
	}
	_, err = p.firstValue(ctx, "ALTER SEQUENCE "+owned+" RESTART")
	return err
}

// firstValue runs SQL, and returns the first value that it yields, if any.
func (p *postgresSession) firstValue(ctx context.Context, sql string) (value string, err error) {
	err = p.RunRaw(ctx, sql, func(ctx context.Context, c *pgconn.PgConn) error {
		results, err := c.Exec(ctx, sql).ReadAll()
		if len(results) > 0 && len(results[0].Rows) > 0 {
			value = string(results[0].Rows[0][0])
		}
		return err
	})
	return value, err
}

func postgresCount(line int, tag pgconn.CommandTag) Count {
	count := Count{Line: line, Command: strings.TrimRight(tag.String(), "0123456789 ")}
	if count.Command != tag.String() {
		count.Rows = new(tag.RowsAffected())
	}
	return count
}

// copyLine finds the line of the data in the context of COPY's error.
var copyLine = regexp.MustCompile(`(?m)^COPY .*?, line (\d+)`)

// locatePostgres takes the error of a query, of whose statements so many have succeeded.
func locatePostgres(err error, query []sqlscript.Statement, succeeded int) *StatementError {
	failed := query[min(succeeded, len(query)-1)]
	e := Explain(err)
	e.Line = failed.Line
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return e
	}
	if s, offset, found := statementAt(query, int(refusal.Position)); found {
		failed, e.Line = s, s.LineAt(offset)
	} else if at := copyLine.FindStringSubmatch(refusal.Where); failed.CopiesIn && at != nil {
		line, _ := strconv.Atoi(at[1])
		e.Line = failed.LineAt(len(failed.SQL)) + line
	}
	e.suspect(failed.LookalikePostgres())
	return e
}

// statementAt finds the character at a position, which the server counts from 1 in the whole query.
func statementAt(query []sqlscript.Statement, position int) (_ sqlscript.Statement, offset int, found bool) {
	if position == 0 {
		return sqlscript.Statement{}, 0, false
	}
	for _, s := range query {
		for offset := range s.SQL {
			if position--; position == 0 {
				return s, offset, true
			}
		}
	}
	last := query[len(query)-1]
	return last, len(strings.TrimSpace(last.SQL)), true // the server met the end too early
}
