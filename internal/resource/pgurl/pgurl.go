// Package pgurl reads the URL of a PostgreSQL resource, or libpq's keyword form of it.
//
// The driver sends each parameter that it does not know to the server as a setting, and the
// server refuses it only after the password has gone, perhaps without TLS. So this package
// implements or refuses the rest of libpq's parameters, and refuses names that are no setting.
package pgurl

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// AcceptFsyncOff is the parameter that sets Options.AcceptFsyncOff. With a dot in its name,
// PostgreSQL ignores it if an application gives the same URL to its own driver.
const AcceptFsyncOff = "paxoscommit.accept_fsync_off"

// Options are the URL's parameters that are not for the server.
type Options struct {
	// AcceptFsyncOff says that the server's storage makes writes durable by itself.
	AcceptFsyncOff bool
}

// Is reports whether the text is in one of PostgreSQL's forms.
func Is(text string) bool {
	scheme := textutil.Scheme(text)
	return scheme == "postgres" || scheme == "postgresql"
}

// Parse returns the driver's configuration, and the options that it has taken out of that. Its
// errors quote no value, since nobody can tell where the password is in a malformed URL.
func Parse(url string) (config *pgxpool.Config, options Options, err error) {
	return parse(url, (*settings).inherit)
}

// Check refuses a URL that Parse would refuse on any machine. The files that it names need not exist.
func Check(url string) error {
	_, _, err := parse(url, (*settings).withoutFiles)
	// The driver always reads this machine's variables, such as PGSERVICE. A fault
	// that the plainest string has too is theirs.
	_, _, inherited := parse("host=localhost", (*settings).withoutFiles)
	if err != nil && inherited != nil && err.Error() == inherited.Error() {
		return nil
	}
	return err
}

// parse calls complete on the URL's own settings, to add what this machine has to say.
func parse(url string, complete func(*settings) error) (config *pgxpool.Config, options Options, err error) {
	if !Is(url) {
		return nil, options, errors.New("a PostgreSQL URL begins with postgres://, or has the form host=HOST dbname=DATABASE")
	}
	s, err := read(url)
	if err == nil {
		err = complete(s)
	}
	if err == nil {
		config, err = s.config()
	}
	if errors.Is(err, dburl.ErrAmbiguous) {
		return nil, options, fmt.Errorf("the PostgreSQL URL is ambiguous: %w", err)
	}
	if err != nil {
		return nil, options, fmt.Errorf("the PostgreSQL URL is not valid: %w", err)
	}
	if text, given := s.values[AcceptFsyncOff]; given {
		options.AcceptFsyncOff, err = strconv.ParseBool(text)
		if err != nil {
			return nil, options, errors.New("in the PostgreSQL URL, " + AcceptFsyncOff + " must be true or false")
		}
	}
	return config, options, nil
}

// config has the driver read what it knows, and then applies the rest.
func (s *settings) config() (*pgxpool.Config, error) {
	if err := s.checkValues(); err != nil {
		return nil, err
	}
	s.defaultSSLMode()
	s.defaultHost()
	config, err := pgxpool.ParseConfig(s.driverURL())
	if err != nil {
		return nil, errors.New(parseFailure(err))
	}
	c := &config.ConnConfig.Config
	s.setRuntimeParams(c.RuntimeParams)
	for _, apply := range []func(*pgconn.Config) error{s.checkHosts, s.setAddresses, s.setDialer, s.setTLSVersions, s.setRevocation} {
		if err := apply(c); err != nil {
			return nil, err
		}
	}
	return config, nil
}

// Attempts returns each host of a configuration, once for each kind of TLS to try with it.
func Attempts(config *pgconn.Config) []*pgconn.FallbackConfig {
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	return append([]*pgconn.FallbackConfig{first}, config.Fallbacks...)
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
	switch {
	case strings.HasPrefix(text, "failed to parse as URL"):
		return "it has the form postgres://USER:PASSWORD@HOST:PORT/DATABASE, with a space written as %20 and an IPv6 address in brackets"
	case strings.HasPrefix(text, "failed to configure TLS"), bare.Unwrap() == nil:
		return text // the details of TLS quote no value
	default:
		return strings.TrimSuffix(text, " ("+bare.Unwrap().Error()+")")
	}
}
