package mysqlurl

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"database/sql/driver"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// tlsModes go from the weakest to the strictest. All but verify-ca are the driver's.
var tlsModes = []string{"false", "preferred", "skip-verify", "verify-ca", "true"}

// stricterMode takes a mode from tlsModes, or none, and one as it was written.
func stricterMode(earlier, written string) (string, error) {
	mode := cmp.Or(map[string]string{"0": "false", "1": "true"}[written], strings.ToLower(written))
	if !slices.Contains(tlsModes, mode) {
		return "", errors.New("tls is true, verify-ca, skip-verify, preferred or false; in place of a registered name, write tls-ca, tls-cert and tls-key")
	}
	return tlsModes[max(slices.Index(tlsModes, earlier), slices.Index(tlsModes, mode))], nil
}

type tlsSettings struct {
	mode          string
	host          string // that the certificate must name
	ca, cert, key string // paths
}

func (t tlsSettings) required() bool { return t.mode != "false" && t.mode != "preferred" }

// readTLS lets no mode switch off what a file is given for.
func readTLS(values map[string]string, host string) (tlsSettings, error) {
	t := tlsSettings{cmp.Or(values["tls"], "preferred"), host, values["tls-ca"], values["tls-cert"], values["tls-key"]}
	for _, name := range []string{"tls-ca", "tls-cert", "tls-key"} {
		if path, given := values[name]; given && path == "" {
			return t, fmt.Errorf("%s must be the path of a PEM file", name)
		}
	}
	if t.ca != "" && t.mode != "verify-ca" {
		t.mode = "true"
	}
	switch {
	case t.mode == "verify-ca" && t.ca == "":
		return t, errors.New("tls=verify-ca needs tls-ca=PATH, since anybody can get a certificate from a public CA")
	case (t.cert == "") != (t.key == ""):
		return t, errors.New("tls-cert and tls-key go together")
	case t.cert != "" && !t.required():
		return t, errors.New("tls-cert needs TLS; add tls-ca=PATH, tls=true or tls=skip-verify")
	default:
		return t, nil
	}
}

// apply reads the files.
func (t tlsSettings) apply(c *mysql.Config) (err error) {
	c.TLSConfig = t.mode
	if !t.required() {
		return nil
	}
	c.TLS = &tls.Config{ServerName: t.host, InsecureSkipVerify: t.mode != "true"}
	if t.ca != "" {
		if c.TLS.RootCAs, err = readRoots(t.ca); err != nil {
			return err
		}
	}
	if roots := c.TLS.RootCAs; t.mode == "verify-ca" {
		c.TLS.VerifyConnection = func(state tls.ConnectionState) error {
			_, err := dburl.Chains(state, roots)
			return err
		}
	}
	if t.cert != "" {
		c.TLS.GetClientCertificate = t.clientCertificate
		_, err = t.clientCertificate(nil)
	}
	return err
}

func readRoots(path string) (*x509.CertPool, error) {
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("tls-ca: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, errors.New("tls-ca holds no PEM certificate")
	}
	return roots, nil
}

// clientCertificate reads the files for each connection, so that they can be renewed while a node runs.
func (t tlsSettings) clientCertificate(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	pair, err := tls.LoadX509KeyPair(t.cert, t.key)
	if err != nil {
		return nil, fmt.Errorf("tls-cert and tls-key: %w", err)
	}
	return &pair, nil
}

// An advisingConnector says what to do about a certificate that does not name its host, as
// those that MySQL makes for itself do not.
type advisingConnector struct{ driver.Connector }

func (c advisingConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if _, wrongHost := errors.AsType[x509.HostnameError](err); wrongHost {
		err = fmt.Errorf("%w; if this is the right server, tls=verify-ca with tls-ca=PATH verifies its CA alone", err)
	}
	return conn, err
}
