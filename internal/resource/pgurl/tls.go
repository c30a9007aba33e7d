package pgurl

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// sslModes go from the weakest to the strictest.
var sslModes = []string{"disable", "allow", "prefer", "require", "verify-ca", "verify-full"}

var tlsVersions = map[string]uint16{
	"TLSv1": tls.VersionTLS10, "TLSv1.1": tls.VersionTLS11, "TLSv1.2": tls.VersionTLS12, "TLSv1.3": tls.VersionTLS13,
}

func requiresTLS(mode string) bool {
	return slices.Index(sslModes, mode) >= slices.Index(sslModes, "require")
}

// addSSLMode takes sslmode or one of its older spellings. The last sslmode counts, as in libpq,
// but neither an older spelling nor an empty value takes the place of a stricter mode.
func (s *settings) addSSLMode(p dburl.Param) error {
	switch {
	case p.Name == "ssl" && p.Value == "true", p.Name == "requiressl" && p.Value == "1":
		if !requiresTLS(s.values["sslmode"]) {
			s.values["sslmode"] = "require"
		}
	case p.Name == "requiressl" && p.Value == "0", p.Name == "sslmode" && p.Value == "":
	case p.Name != "sslmode":
		return fmt.Errorf("%s does not take that value; %s, or sslmode=disable for none", p.Name, useSSLMode)
	case !slices.Contains(sslModes, p.Value):
		return notOneOf("for TLS, sslmode", sslModes)
	default:
		s.values["sslmode"] = p.Value
	}
	return nil
}

// defaultSSLMode requires TLS if no mode is given, and another setting asks for it. With a root
// certificate, "require" also verifies the server. libpq would instead try again without TLS, and
// so send the password in the clear to the very server that has failed the check.
func (s *settings) defaultSSLMode() {
	if s.values["sslmode"] == "" && (s.values["requiressl"] == "1" || s.values["sslrootcert"] != "") {
		s.values["sslmode"] = "require"
	}
}

// tlsConfigs returns the configuration of each attempt that uses TLS. They must be changed
// in place, since the driver finds their client certificates by their addresses.
func tlsConfigs(c *pgconn.Config) (configs []*tls.Config) {
	for _, attempt := range Attempts(c) {
		if attempt.TLSConfig != nil {
			configs = append(configs, attempt.TLSConfig)
		}
	}
	return configs
}

func (s *settings) setTLSVersions(c *pgconn.Config) error {
	lowest, err := s.tlsVersion("ssl_min_protocol_version", tls.VersionTLS12)
	if err != nil {
		return err
	}
	highest, err := s.tlsVersion("ssl_max_protocol_version", 0)
	if err != nil {
		return err
	}
	if lowest > cmp.Or(highest, lowest) {
		return errors.New(s.source("ssl_max_protocol_version") + " is below " + s.source("ssl_min_protocol_version") + ", whose default is TLSv1.2")
	}
	for _, config := range tlsConfigs(c) {
		config.MinVersion, config.MaxVersion = lowest, highest
	}
	return nil
}

func (s *settings) tlsVersion(name string, otherwise uint16) (uint16, error) {
	if s.values[name] == "" {
		return otherwise, nil
	}
	for spelling, version := range tlsVersions {
		if strings.EqualFold(s.values[name], spelling) {
			return version, nil
		}
	}
	return 0, notOneOf(s.source(name), slices.Sorted(maps.Keys(tlsVersions)))
}
