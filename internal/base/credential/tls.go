package credential

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
)

// ErrPlaintext means that a connection would leave this machine without TLS.
var ErrPlaintext = errors.New("plain text is refused beyond loopback: set ca_file and cert_file for TLS, or plaintext = true on a network that you trust")

// Loopback reports whether HOST:PORT is surely on this machine.
func Loopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return (err == nil && ip.IsLoopback()) || strings.EqualFold(host, "localhost")
}

// CheckPlaintext refuses to speak with address without TLS, unless that is allowed.
func (k *Keyring) CheckPlaintext(address string) error {
	if k.files.Plaintext || Loopback(address) {
		return nil
	}
	return ErrPlaintext
}

// DialPlain opens a connection that will carry no TLS. It checks the address that
// the name resolves to, before a packet leaves.
func (k *Keyring) DialPlain(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Control: func(_, resolved string, _ syscall.RawConn) error { return k.CheckPlaintext(resolved) }}
	return dialer.DialContext(ctx, network, address)
}

// Client returns the configuration for dialing the node at host.
func (c *Certs) Client(host string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: host, RootCAs: c.Roots,
		// The certificate is sent even if its CA is not one that the node asks for, so that
		// both sides learn why it is refused. By default TLS would send none.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &c.Own, nil },
	}
}

// Server returns the configuration of a node's side of mutual TLS.
func (c *Certs) Server() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{c.Own},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: c.Roots, SessionTicketsDisabled: true,
	}
}

// Verify checks that a chain, leaf first, is valid for a role and, unless host is empty,
// for that host. The Node role needs a server's certificate, and any other a client's.
func (c *Certs) Verify(chain []*x509.Certificate, role Role, host string) error {
	if len(chain) == 0 {
		return errors.New("no certificate")
	}
	options := x509.VerifyOptions{
		Roots: c.Roots, Intermediates: x509.NewCertPool(), DNSName: host, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if role == Node {
		options.KeyUsages[0] = x509.ExtKeyUsageServerAuth
	}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := chain[0].Verify(options)
	return err
}

// FromNewest reports whether a certificate was issued by the first authority in
// the CA file, which is where a rotation puts the new one.
func (c *Certs) FromNewest(cert *x509.Certificate) bool {
	return cert.CheckSignatureFrom(c.authorities[0]) == nil
}

// CheckNode reports why others would refuse the node at host that holds c.
func (c *Certs) CheckNode(host string) error {
	if err := c.Verify(c.chain, Node, host); err != nil {
		return fmt.Errorf("the certificate cannot serve as %s: %w", host, err)
	}
	if err := c.Verify(c.chain, Application, ""); err != nil {
		return fmt.Errorf("a node's certificate must also be valid for a client (clientAuth): %w", err)
	}
	return nil
}

// Sign proves possession of the certificate's key, for CheckSignature.
func (c *Certs) Sign(message []byte) ([]byte, error) {
	var options crypto.SignerOpts = crypto.SHA256
	switch c.Own.Leaf.PublicKeyAlgorithm {
	case x509.RSA:
		options = &rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: rsa.PSSSaltLengthEqualsHash}
	case x509.Ed25519:
		options = crypto.Hash(0)
	default:
	}
	return crypto.SignMessage(c.Own.PrivateKey.(crypto.Signer), rand.Reader, message, options)
}

// CheckSignature checks that the holder of cert's key signed the message.
func CheckSignature(cert *x509.Certificate, message, signature []byte) error {
	algorithms := map[x509.PublicKeyAlgorithm]x509.SignatureAlgorithm{
		x509.ECDSA: x509.ECDSAWithSHA256, x509.RSA: x509.SHA256WithRSAPSS, x509.Ed25519: x509.PureEd25519,
	}
	return cert.CheckSignature(algorithms[cert.PublicKeyAlgorithm], message, signature)
}
