package pgurl

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// driverNames are the parameters that the driver implements, or rightly sends to the server.
var driverNames = []string{
	"host", "port", "dbname", "database", "user", "password", "passfile", "service", "servicefile", "connect_timeout",
	"sslmode", "sslrootcert", "sslcert", "sslkey", "sslpassword", "sslcertmode", "sslsni", "sslnegotiation",
	"channel_binding", "require_auth", "krbsrvname", "krbspn", "target_session_attrs", "min_protocol_version",
	"max_protocol_version", "options", "application_name", "client_encoding", "tcp_user_timeout",
}

// ownNames are the parameters that are taken, and that the server must not see.
var ownNames = []string{
	"hostaddr", "keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "fallback_application_name",
	"ssl", "requiressl", "ssl_min_protocol_version", "ssl_max_protocol_version", "sslcrl", "sslcrldir", "requirepeer",
	AcceptFsyncOff,
	// These change nothing, with the values that checkValues allows.
	"gssencmode", "gsslib", "gssdelegation", "sslcompression", "load_balance_hosts", "replication", "authtype", "tty",
}

// alike are the settings whose names or values can look like a misspelt parameter. The server ignores their case.
var alike = []string{"application_name", "client_encoding", "tcp_user_timeout", "ssl_renegotiation_limit", "wal_compression", "search_path", "role"}

const (
	usePassword = "log in with a password or with sslcert and sslkey"
	useSSLMode  = "write sslmode=verify-full, or sslmode=require for TLS without verifying the server"
	leaveOut    = "leave it out"
)

// unsupported has the parameters of libpq that are refused, and what to do instead.
var unsupported = map[string]string{
	"oauth_issuer": usePassword, "oauth_client_id": usePassword, "oauth_client_secret": usePassword, "oauth_scope": usePassword,
	"scram_client_key": usePassword, "scram_server_key": usePassword, "sslkeylogfile": leaveOut,
}

// foreign has the parameters of JDBC, Prisma and other drivers by their folded names, and what
// to do instead. Those that differ from libpq's only in spelling need no entry.
var foreign = map[string]string{
	"currentschema": "write search_path=SCHEMA", "schema": "write search_path=SCHEMA",
	"username": "write user=NAME", "server": "write host=HOST", "socket": "write host=DIRECTORY",
	"logintimeout": "write connect_timeout=SECONDS", "timeout": "write connect_timeout=SECONDS",
	"tcpkeepalive": "write keepalives=1", "targetservertype": "write target_session_attrs=primary",
	"sslca": "write sslrootcert=PATH", "tlsca": "write sslrootcert=PATH", "sslidentity": "write sslcert=PATH and sslkey=PATH, for PEM files",
	"connectionlimit": leaveOut, "pooltimeout": leaveOut, "sockettimeout": leaveOut, "statementcachesize": leaveOut,
	"maxconnectionlifetime": leaveOut, "maxidleconnectionlifetime": leaveOut, "preparedstatementcachesize": leaveOut,
	"binaryparameters": leaveOut, "disablepreparedbinaryresult": leaveOut,
}

// choices has the values that a parameter may have, besides none.
var choices = map[string][]string{
	"sslmode":            sslModes,
	"sslnegotiation":     {"postgres", "direct"},
	"gssencmode":         {"disable", "prefer"},
	"load_balance_hosts": {"disable", "random"},
	"replication":        {"false", "off", "no", "0"},
}

var (
	// settingName matches the names that a session can set, in lower case. Nearly all have an
	// underscore, and those of extensions have a dot.
	settingName = regexp.MustCompile(`^(?:\w*_\w*|[^\s.]+\.\S+|datestyle|intervalstyle|timezone|geqo|jit|role|seed|xmlbinary|xmloption)$`)
	// securityName and securityValue match the requests for TLS of other drivers.
	securityName  = regexp.MustCompile(`^(?:ssl|tls)\.|^[^.]*(?:ssl|tls)[^.]*$|^(?:encrypt|secure)$`)
	securityValue = regexp.MustCompile(`(?i)^(?:required?|verify.(?:ca|full|identity))$`)
	// sslModeOption does not match an extension's setting, such as app.sslmode.
	sslModeOption = regexp.MustCompile(`(?:^|[\s-]|-c)sslmode=`)
)

// checkName refuses a parameter that is neither libpq's nor, by the look of it, a server setting.
// No list of the settings would do, since each version and fork of the server adds some.
func checkName(p dburl.Param) error {
	known := slices.Concat(driverNames, ownNames)
	name := strings.ToLower(p.Name)
	if slices.Contains(known, p.Name) || slices.Contains(alike, name) {
		return p.CheckNoKey()
	}
	if instead, found := unsupported[p.Name]; found {
		return fmt.Errorf("%s is not supported; %s", p.Name, instead)
	}
	extension := strings.Contains(name, ".")
	if instead, found := foreign[dburl.Fold(name)]; found && !extension {
		return fmt.Errorf("%s is a parameter of another driver; %s", p.Name, instead)
	}
	instead := leaveOut
	switch meant := dburl.Meant(name, known); {
	case meant != "" && meant != "ssl" && meant != "tty" && !extension:
		instead = "did you mean " + meant + "?"
	case securityName.MatchString(name), securityValue.MatchString(p.Value) && !extension:
		instead = useSSLMode
	case settingName.MatchString(name):
		return nil
	}
	return fmt.Errorf("%v is neither one of libpq's parameters nor a server setting; %s", p, instead)
}

// checkValues refuses the values that the driver would ignore, or refuse without the choices.
func (s *settings) checkValues() error {
	if s.values["gssencmode"] == "require" {
		return fmt.Errorf("%s=require is not supported; write gssencmode=disable, and encrypt with sslmode=verify-full", s.source("gssencmode"))
	}
	for _, name := range slices.Sorted(maps.Keys(choices)) {
		if value := s.values[name]; value != "" && !slices.Contains(choices[name], value) {
			return notOneOf(s.source(name), choices[name])
		}
	}
	if mode := s.values["sslmode"]; s.values["sslnegotiation"] == "direct" && (mode == "disable" || mode == "allow") {
		return errors.New("sslnegotiation=direct asks for TLS; " + useSSLMode)
	}
	if sslModeOption.MatchString(s.values["options"]) {
		return errors.New("sslmode is no server setting; take it out of options, and give it as a parameter of its own")
	}
	return nil
}

func notOneOf(name string, values []string) error {
	return fmt.Errorf("%s must be one of %s", name, strings.Join(values, ", "))
}
