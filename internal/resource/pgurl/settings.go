package pgurl

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/jackc/pgservicefile"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// settings are a connection's parameters. As in libpq, the URL's come before those of
// the service file, and those come before the environment's.
type settings struct {
	base   string // USER:PASSWORD@HOST:PORT/DATABASE, still encoded
	values map[string]string
	// variables has the environment variable of each value that came from one.
	variables map[string]string
	// checking says that the settings are for another machine, whose files are not known.
	checking bool
}

// environment has the variables that the driver does not read, and that ask for security or say
// where the server is. This package also needs PGSSLMODE, which the driver does read.
var environment = map[string]string{
	"gssencmode":               "PGGSSENCMODE",
	"hostaddr":                 "PGHOSTADDR",
	"requirepeer":              "PGREQUIREPEER",
	"requiressl":               "PGREQUIRESSL",
	"ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
	"ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION",
	"sslcrl":                   "PGSSLCRL",
	"sslcrldir":                "PGSSLCRLDIR",
	"sslmode":                  "PGSSLMODE",
}

// read returns the settings that the text itself has.
func read(text string) (*settings, error) {
	base, params, err := split(text)
	if err != nil {
		return nil, err
	}
	s := &settings{base: base, values: map[string]string{}, variables: map[string]string{}}
	if err := s.add(params); err != nil {
		return nil, err
	}
	// To JDBC's driver, ssl=true also asks for the server to be verified.
	explicit := slices.ContainsFunc(params, func(p dburl.Param) bool { return p.Name == "sslmode" })
	if strings.HasPrefix(text, "jdbc:") && s.values["sslmode"] == "require" && !explicit {
		s.values["sslmode"] = "verify-full"
	}
	return s, nil
}

// add takes the parameters in order. The last of a name counts, as in libpq.
func (s *settings) add(params []dburl.Param) error {
	for _, p := range params {
		if err := checkName(p); err != nil {
			return err
		}
		switch p.Name {
		case "ssl", "requiressl", "sslmode":
			if err := s.addSSLMode(p); err != nil {
				return err
			}
		case "user":
			if p.Value != "" { // the driver would send an empty name, where libpq takes the default
				s.values["user"] = p.Value
			}
		case "database":
			s.values["dbname"] = p.Value
		default:
			s.values[p.Name] = p.Value
		}
	}
	return nil
}

// inherit adds the settings of the service file and of the environment.
func (s *settings) inherit() error {
	if err := s.inheritService(); err != nil {
		return err
	}
	for name, variable := range environment {
		if _, given := s.values[name]; !given && os.Getenv(variable) != "" {
			s.values[name], s.variables[name] = os.Getenv(variable), variable
		}
	}
	return nil
}

// inheritService checks the whole service, but copies only what this package acts on.
// The driver reads the same file for the rest.
func (s *settings) inheritService() error {
	name := cmp.Or(s.values["service"], os.Getenv("PGSERVICE"))
	if name == "" {
		return nil
	}
	path := cmp.Or(s.values["servicefile"], os.Getenv("PGSERVICEFILE"), inHome(".pg_service.conf"))
	file, err := pgservicefile.ReadServicefile(path)
	if err != nil {
		// The error may quote a line, and so a password.
		return fmt.Errorf("the service file %s is missing or malformed; servicefile=PATH names another", path)
	}
	service, err := file.GetService(name)
	if err != nil {
		return fmt.Errorf("%s has no service %s; servicefile=PATH names another file", path, name)
	}
	inherited := &settings{values: map[string]string{}}
	for _, key := range slices.Sorted(maps.Keys(service.Settings)) {
		if err := inherited.add([]dburl.Param{{Name: key, Value: service.Settings[key]}}); err != nil {
			return fmt.Errorf("in %s, %w", path, err)
		}
	}
	for key, value := range inherited.values {
		// As a parameter, one of these would override what the URL has before its parameters.
		inBase := slices.Contains([]string{"user", "password", "port", "dbname"}, key) || (key == "host" && s.hasHost())
		if _, given := s.values[key]; !given && !inBase {
			s.values[key] = value
		}
	}
	return nil
}

// withoutFiles keeps the driver from reading the files that the URL names.
func (s *settings) withoutFiles() error {
	s.checking = true
	delete(s.values, "service")
	delete(s.values, "servicefile")
	s.values["sslrootcert"], s.values["sslcert"], s.values["sslkey"] = "", "", ""
	return nil
}

// source returns the name under which a setting was given.
func (s *settings) source(name string) string { return cmp.Or(s.variables[name], name) }

// setRuntimeParams leaves only what is for the server.
func (s *settings) setRuntimeParams(params map[string]string) {
	for _, name := range ownNames {
		delete(params, name)
	}
	if fallback := s.values["fallback_application_name"]; params["application_name"] == "" && fallback != "" {
		params["application_name"] = fallback
	}
	// To libpq this means the locale's encoding, and Go has only one.
	if params["client_encoding"] == "auto" {
		params["client_encoding"] = "UTF8"
	}
}

// inHome returns a path in the home directory, or "" if there is none.
func inHome(path string) string {
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, path)
}
