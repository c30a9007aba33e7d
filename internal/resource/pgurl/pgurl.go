// Package pgurl reads the URL of a PostgreSQL resource.
package pgurl

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// AcceptFsyncOff is the parameter that sets Options.AcceptFsyncOff. With a dot in its name,
// PostgreSQL ignores it if an application gives the same URL to its own driver.
const AcceptFsyncOff = "paxoscommit.accept_fsync_off"

// Options are the URL's parameters that are not for the server.
type Options struct {
	// AcceptFsyncOff says that the server's storage makes writes durable by itself.
	AcceptFsyncOff bool
}

// Parse returns the driver's configuration, and the options that it has taken out of that.
func Parse(url string) (config *pgxpool.Config, options Options, err error) {
	if config, err = parseURL(url); err != nil {
		return nil, options, err
	}
	params := config.ConnConfig.RuntimeParams
	if text, given := params[AcceptFsyncOff]; given {
		delete(params, AcceptFsyncOff)
		options.AcceptFsyncOff, err = strconv.ParseBool(text)
		if err != nil {
			return nil, options, errors.New("in the PostgreSQL URL, " + AcceptFsyncOff + " must be true or false")
		}
	}
	return config, options, nil
}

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
