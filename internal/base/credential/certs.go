package credential

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Certs are the authorities that a process trusts, and its own certificate.
type Certs struct {
	Roots *x509.CertPool
	Own   tls.Certificate

	authorities []*x509.Certificate // those in Roots, in the order of the CA file
	chain       []*x509.Certificate // those in Own, leaf first
	text        [3]string           // of the CA, certificate and key files, to detect a change
}

// Expiry returns when the certificate, or the authority that issued it, expires.
func (c *Certs) Expiry() time.Time {
	if end := c.AuthorityExpiry(); !end.IsZero() && end.Before(c.chain[0].NotAfter) {
		return end
	}
	return c.chain[0].NotAfter
}

// AuthorityExpiry returns when the certificate's issuer expires, or zero if the files
// do not hold the issuer's certificate.
func (c *Certs) AuthorityExpiry() (end time.Time) {
	for _, issuer := range slices.Concat(c.chain[1:], c.authorities) {
		if bytes.Equal(issuer.RawSubject, c.chain[0].RawIssuer) && (end.IsZero() || issuer.NotAfter.Before(end)) {
			end = issuer.NotAfter
		}
	}
	return end
}

// readCerts reads the TLS files. It returns old itself if they have not changed.
func (f Files) readCerts(old *Certs) (*Certs, error) {
	if f.CAFile == "" {
		return old, nil
	}
	c := &Certs{Roots: x509.NewCertPool()}
	keySetting, keyFile := "key_file", f.KeyFile
	if keyFile == "" {
		keySetting, keyFile = "cert_file", f.CertFile
	}
	var err error
	if c.text[0], err = readPEM(f.CAFile); err != nil {
		return nil, &Error{"ca_file", err}
	}
	if c.text[1], err = readPEM(f.CertFile); err != nil {
		return nil, &Error{"cert_file", err}
	}
	if c.text[2], err = readPEM(keyFile); err != nil {
		return nil, &Error{keySetting, err}
	}
	if old != nil && old.text == c.text {
		return old, nil
	}
	if c.authorities, err = parseCertificates(f.CAFile, c.text[0]); err != nil {
		return nil, &Error{"ca_file", err}
	}
	for _, root := range c.authorities {
		c.Roots.AddCert(root)
	}
	if c.chain, err = parseCertificates(f.CertFile, c.text[1]); err != nil {
		return nil, &Error{"cert_file", err}
	}
	if c.Own, err = parsePair(f.CertFile, c.text[1], keyFile, c.text[2]); err != nil {
		return nil, &Error{keySetting, err}
	}
	return c, nil
}

// readPEM reads a PEM file, and repairs what pasting text and joining files can leave in
// it: indents, a byte-order mark in the middle, and two blocks that meet on one line.
func readPEM(path string) (string, error) {
	text, err := readText(path)
	var tidy strings.Builder
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\ufeff", ""), "----------", "-----\n-----")
	for line := range strings.Lines(text) {
		tidy.WriteString(strings.TrimSpace(line) + "\n")
	}
	return tidy.String(), err
}

// parseCertificates refuses a damaged block, which encoding/pem would silently skip.
func parseCertificates(path, text string) ([]*x509.Certificate, error) {
	var certs []*x509.Certificate
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		certs = append(certs, cert)
	}
	if len(certs) == 0 || len(certs) != strings.Count(text, "BEGIN CERTIFICATE-") {
		return nil, fmt.Errorf("%s must hold whole PEM certificates, each from BEGIN CERTIFICATE to END CERTIFICATE", path)
	}
	return certs, nil
}

func parsePair(certFile, cert, keyFile, key string) (pair tls.Certificate, err error) {
	switch {
	case strings.Contains(key, "ENCRYPTED PRIVATE KEY-"), strings.Contains(key, "4,ENCRYPTED"):
		err = errors.New("it is protected by a passphrase; give it without one")
	case !strings.Contains(key, "PRIVATE KEY-"):
		err = errors.New("there is none in PEM form")
	default:
		pair, err = tls.X509KeyPair([]byte(cert), []byte(key))
	}
	if err != nil {
		return pair, fmt.Errorf("the private key for %s, in %s: %w", certFile, keyFile, err)
	}
	return pair, nil
}
