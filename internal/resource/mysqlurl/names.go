package mysqlurl

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

const (
	aBool     = "true or false"
	aDuration = "a time with a unit, such as 5s"
)

// passedOn has the parameters that go to the driver as they are, and what each takes.
var passedOn = map[string]string{
	"timeout": aDuration, "readTimeout": aDuration, "writeTimeout": aDuration, "maxAllowedPacket": "a number of bytes",
	"allowCleartextPasswords": aBool, "allowNativePasswords": aBool, "checkConnLiveness": aBool, "compress": aBool,
	"connectionAttributes": "a list of NAME:VALUE",
}

// ownNames are the parameters that this package implements.
var ownNames = []string{"tls", "tls-ca", "tls-cert", "tls-key", "socket", "user", "password", "charset", "collation", "autocommit"}

// withoutEffect are taken so that an application's DSN can be used as it is. They say how its
// own statements are sent and their results read. Here rejectReadOnly would hide the error
// by which a node knows a read-only server, and multiStatements would let a script past its check.
var withoutEffect = []string{
	"clientFoundRows", "columnsWithAlias", "interpolateParams", "loc", "multiStatements", "parseTime", "rejectReadOnly",
	"timeTruncate", "tinyInt1IsBool",
}

// onlyOff has the driver's switches that may not be turned on, and why.
var onlyOff = map[string]string{
	"allowAllFiles":            "it would let the server read any file on this machine; load data with INSERT",
	"allowOldPasswords":        "that method does not protect the password; give the user a current one",
	"allowFallbackToPlaintext": "it would undo a request for TLS; write tls=preferred to use TLS only if the server has it",
}

func knownNames() []string {
	return slices.Concat(ownNames, withoutEffect, slices.Sorted(maps.Keys(passedOn)), slices.Sorted(maps.Keys(onlyOff)))
}

const useTLS = "write tls=true, or tls=skip-verify for TLS without verifying the server, or tls=false for none"

// foreign has the parameters of the mysql client, JDBC, Prisma and others by their folded
// names, and what to do instead.
var foreign = map[string]string{
	"sslca": "write tls-ca=PATH", "sslrootcert": "write tls-ca=PATH", "serversslcert": "write tls-ca=PATH",
	"sslcapath": "write tls-ca=PATH, for one PEM file", "trustcertificatekeystoreurl": "write tls-ca=PATH, for a PEM file",
	"sslcert": "write tls-cert=PATH for the client's certificate, or tls-ca=PATH for the server's CA", "sslkey": "write tls-key=PATH",
	"sslidentity":                  "write tls-cert=PATH and tls-key=PATH, for PEM files",
	"clientcertificatekeystoreurl": "write tls-cert=PATH and tls-key=PATH, for PEM files",
	"sslcrl":                       "revocation lists are not supported, so give tls-ca a CA that has issued no revoked certificate",
	"sslcipher":                    "restrict the ciphers on the server", "tlsciphersuites": "restrict the ciphers on the server",
	"tlsversion":              "TLS is always 1.2 or later, and the server's tls_version can restrict it",
	"verifyservercertificate": useTLS, "trustservercertificate": useTLS,
	"serverpubkey":   "only a program can register a key, so protect the password with tls=true",
	"connecttimeout": "write timeout=5s", "sockettimeout": "write readTimeout=30s", "usecompression": "write compress=true",
	"unixsocket": "write socket=PATH", "socketpath": "write socket=PATH", "localsocket": "write socket=PATH",
	"characterencoding": "leave it out, since the connection always speaks UTF-8", "username": "write user=NAME",
}

// foreignModes has the values of ssl-mode in the mysql client, JDBC and libpq, by their folded names.
var foreignModes = map[string]string{
	"disabled": "tls=false", "disable": "tls=false", "preferred": "tls=preferred", "prefer": "tls=preferred",
	"required": "tls=skip-verify", "require": "tls=skip-verify", "trust": "tls=skip-verify",
	"verifyca": "tls=verify-ca&tls-ca=PATH", "verifyidentity": "tls=true", "verifyfull": "tls=true",
}

// unknown returns the error for a parameter that is not taken.
func unknown(p dburl.Param) error {
	name := dburl.Fold(p.Name)
	instead, found := foreign[name]
	if mode, isMode := foreignModes[dburl.Fold(p.Value)]; isMode && name == "sslmode" {
		instead, found = "write "+mode, true
	}
	if found {
		return fmt.Errorf("%s is not taken; %s", p.Name, instead)
	}
	switch meant := dburl.Meant(name, knownNames()); {
	case meant != "":
		instead = "did you mean " + meant + "?"
	case strings.Contains(name, "ssl") || strings.Contains(name, "tls"):
		instead = useTLS
	default:
		instead = "leave it out, or if it is a system variable, SET it in the script that needs it"
	}
	return fmt.Errorf("%v is not taken; %s", p, instead)
}
