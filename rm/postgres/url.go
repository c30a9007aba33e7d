package postgres

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// parseURL returns errors that quote no part of the URL, since nobody can tell
// where the password is in a malformed one.
func parseURL(url string) (*pgxpool.Config, error) {
	scheme, rest, _ := strings.Cut(url, "://")
	if scheme != "postgres" && scheme != "postgresql" {
		return nil, errors.New("a PostgreSQL URL begins with postgres://")
	}
	// Such a URL may parse, with a part of the password as its host or database,
	// and those appear in errors.
	if at := strings.LastIndex(rest, "@"); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return nil, errors.New("the PostgreSQL URL is ambiguous: inside a name, password or parameter, write @ as %40, / as %2F, ? as %3F and # as %23")
	}
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, fmt.Errorf("the PostgreSQL URL is not valid: %s", parseFailure(err))
	}
	return config, nil
}

// parseFailure returns what pgx found wrong, without the text it was found in.
func parseFailure(err error) string {
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return file.Error()
	}
	parse, ok := errors.AsType[*pgconn.ParseConfigError](err)
	if !ok {
		return "check its parameters"
	}
	bare := *parse
	bare.ConnString = ""
	text := strings.TrimPrefix(bare.Error(), "cannot parse ``: ")
	if detail := bare.Unwrap(); detail != nil {
		text = strings.TrimSuffix(text, " ("+detail.Error()+")")
	}
	return text
}
